"""Outputs that cover a whole folder: the review, and one COCO file.

Each result's part of them is kept in a hidden folder beside its mask, so that they are whole after
a run that skipped it.
"""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from tcrefine._console import say
from tcrefine._files import atomic, write_text
from tcrefine.cli.messages import cause_of, tell
from tcrefine.io.documents import load_json
from tcrefine.io.exports import CocoIds, as_one_coco
from tcrefine.io.review import Entry, review_page, review_table

STORE = ".tcrefine"
REVIEW, COCO = "review", "coco"

Parts = Mapping[str, Any]  # by the names of their masks


class Summary(NamedTuple):
    key: str
    flag: str
    files: Sequence[str]
    texts: Callable[[Parts, Mapping[Path, str]], Sequence[str]]  # given also the failures


def _review_texts(parts: Parts, failures: Mapping[Path, str]) -> list[str]:
    entries = [Entry(**part, mask=mask) for mask, part in parts.items()]
    entries += [Entry(file.name, error=cause) for file, cause in failures.items()]
    return [review_table(entries), review_page(entries)]


def review_summary() -> Summary:
    return Summary(REVIEW, "--review", ("review.csv", "review.html"), _review_texts)


def coco_summary(labels: Path | None) -> Summary:
    """With the ids of these COCO `labels`, if any."""
    try:
        ids = CocoIds(load_json(labels) if labels else None)
    except (KeyError, TypeError):
        raise ValueError(f"{labels} lists no images and categories. Give a COCO file.") from None
    except ValueError as error:
        raise ValueError(f"Cannot take ids from {labels}: {error}") from None

    def texts(parts: Parts, _: Mapping[Path, str]) -> list[str]:
        text = as_one_coco(parts.values(), ids)
        if labels and ids.unlisted:
            tell("note", f"--coco-ids lacks {len(ids.unlisted)} names, such as {ids.unlisted[0]}.")
        return [text]

    return Summary(COCO, "--contours coco-folder", ("coco.json",), texts)


def part_of(mask: Path, key: str) -> Path:
    return mask.parent / STORE / f"{mask.name}.{key}"


def forget(mask: Path) -> None:
    """Drop what was kept of a result that is being replaced."""
    for key in (REVIEW, COCO):
        part_of(mask, key).unlink(missing_ok=True)


def _load(part: Path) -> Any:
    with suppress(OSError, ValueError):
        return json.loads(part.read_bytes())


def is_kept(part: Path) -> bool:
    return _load(part) is not None


def _replace(path: Path, text: str, *, overwrite: bool) -> None:
    """Bring a summary up to date, unless somebody else wrote or changed it."""
    new, seal = text.encode(errors="backslashreplace"), part_of(path, "sha256")
    known = [hashlib.sha256(new).hexdigest()]
    if path.exists():
        known.append(hashlib.sha256(path.read_bytes()).hexdigest())
        if not (overwrite or known[1] in (known[0], *(_load(seal) or ()))):
            raise FileExistsError(
                f"{path} was changed or written by someone else, so it is kept. Move it away, "
                "and run the same command again."
            )
    write_text(seal, json.dumps(known), overwrite=True)  # both, in case the next write fails
    with atomic(path, overwrite=True) as partial:
        partial.write_bytes(new)


def write_summary(
    summary: Summary, out: Path, failures: Mapping[Path, str], *, overwrite: bool
) -> bool:
    """Cover every result in `out`, also those of earlier runs. Returns whether all was written."""
    kept = sorted((out / STORE).glob(f"*.{summary.key}"))
    parts = {p.stem: part for p in kept if (out / p.stem).exists() and (part := _load(p))}
    written = 0
    for name, text in zip(summary.files, summary.texts(parts, failures), strict=True):
        try:
            _replace(out / name, text, overwrite=overwrite)
            written += 1
        except OSError as error:
            tell("error", cause_of(error))
    if written == len(summary.files):
        say(f"{len(parts)} in {out / summary.files[-1]}")
    return written == len(summary.files)

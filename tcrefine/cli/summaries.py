"""Outputs that cover a whole folder: the review, one COCO file, and the table of totals.

Each result's part of them is kept in the hidden store, so that they are whole after a run that
skipped it.
"""

import csv
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tcrefine._console import say
from tcrefine._files import scratch_in, write_text
from tcrefine.cli.folder import OutputFolder
from tcrefine.cli.messages import cause_of, tell, without_folders
from tcrefine.cli.receipts import MASK, STORE, Origin, Receipt, sha256, stored_json
from tcrefine.io.documents import load_json
from tcrefine.io.exports import CocoIds, as_one_coco
from tcrefine.io.review import Entry, review_page, review_table
from tcrefine.metrics.totals import totals_table

REVIEW, COCO, TOTALS = "review", "coco-folder", "totals"
_PART_ENDINGS = {REVIEW: ".review", COCO: ".coco", TOTALS: ".totals"}
_FAILURES = "failures.json"

Parts = Mapping[Path, Any]  # by their masks


@dataclass(frozen=True)
class Summary:
    kind: str
    flag: str  # that asks for nothing else, and so needs a folder
    files: tuple[str, ...]
    texts: Callable[[Path, Parts], Sequence[str]]

    def lies_in(self, folder: Path) -> bool:
        return any((folder / name).exists() for name in self.files)


def part_of(mask: Path, kind: str) -> Path:
    return mask.parent / STORE / (mask.name + _PART_ENDINGS[kind])


def _failures(folder: Path) -> list[list[str]]:
    """Each is a hash of its input's folder, its name and its cause."""
    if (stored := stored_json(folder / STORE / _FAILURES)) is not None:
        return list(stored)
    if not (folder / STORE / "review.csv.sha256").exists() or not (folder / "review.csv").exists():
        return []
    # Format 1 kept them only in the review.
    with (folder / "review.csv").open(encoding="utf-8", errors="replace", newline="") as table:
        rows = [row for row in csv.DictReader(table) if row.get("error") and row.get("file")]
    return [["", row["file"].removeprefix("'"), without_folders(row["error"], ())] for row in rows]


def remember_failures(folder: Path, tried: Sequence[Path], causes: Mapping[Path, str]) -> None:
    """A failure stays until its file is tried again, or is seen to have left its folder."""
    keys = {
        place: hashlib.sha256(bytes(place.resolve())).hexdigest()[:16]
        for place in {file.parent for file in tried}
    }
    places, again = {key: p for p, key in keys.items()}, {file.name for file in tried}
    kept = [
        [key, name, cause]
        for key, name, cause in _failures(folder)
        if name not in again and (key not in places or (places[key] / name).exists())
    ]
    kept += [[keys[file.parent], file.name, cause] for file, cause in causes.items()]
    write_text(folder / STORE / _FAILURES, json.dumps(kept), overwrite=True)


def _review(folder: Path, parts: Parts) -> list[str]:
    entries = [Entry(**part, mask=mask.name) for mask, part in parts.items()]
    entries += [Entry(name, error=cause) for _, name, cause in _failures(folder)]
    return [review_table(entries), review_page(entries)]


def _coco_ids(labels: Path) -> CocoIds:
    try:
        return CocoIds(load_json(labels))
    except (KeyError, TypeError):
        raise ValueError(f"{labels} lists no images and categories. Give a COCO file.") from None
    except ValueError as error:
        raise ValueError(f"Cannot take ids from {labels}: {error}") from None


def _coco(given: CocoIds | None, folder: Path, parts: Parts) -> list[str]:
    """With no ids given, images keep those that they had in the file."""
    earlier = stored_json(folder / "coco.json")
    ours = isinstance(earlier, dict) and {"images", "categories"} <= earlier.keys()
    text = as_one_coco(parts.values(), given or CocoIds(earlier if ours else None))
    if given and given.unlisted:
        tell("note", f"--coco-ids lacks {len(given.unlisted)} names, such as {given.unlisted[0]}.")
    return [text]


def _totals(_: Path, parts: Parts) -> list[str]:
    """A mask that a person has corrected is no longer what was measured."""
    edited = [mask for mask in parts if (receipt := Receipt.of(mask)) and receipt.changed(MASK)]
    if edited:
        raise ValueError(
            f"{edited[0]} was edited since it was measured. To measure the masks as they are, run "
            f"tcrefine measure {edited[0].parent} -o table.csv"
        )
    return [totals_table({mask.name: rows for mask, rows in parts.items()})]


def summaries(coco_labels: Path | None = None) -> list[Summary]:
    coco = partial(_coco, _coco_ids(coco_labels) if coco_labels else None)
    return [
        Summary(REVIEW, "--review", ("review.csv", "review.html"), _review),
        Summary(COCO, "--contours coco-folder", ("coco.json",), coco),
        Summary(TOTALS, "", ("totals.csv",), _totals),
    ]


def _check_one_model(name: str, masks: Sequence[Path], run: Origin) -> None:
    origins = {mask: receipt.origin for mask in masks if (receipt := Receipt.of(mask))}
    known = {mask: origin for mask, origin in origins.items() if origin}
    if len({origin.model for origin in known.values()}) > 1:
        others = [mask for mask, origin in known.items() if origin.model != run.model]
        raise ValueError(
            f"{name} would mix two models: {len(others)} results, such as {others[0]}, are "
            "another's. Redo them with --overwrite, move them away, or choose another -o."
        )
    if len({origin.options for origin in known.values()}) > 1 or 0 < len(known) < len(masks):
        tell("note", f"{name} holds results that were made with other or unrecorded options.")


def _replace(path: Path, text: str, *, overwrite: bool) -> None:
    """Bring a summary up to date, unless somebody else wrote or changed it."""
    seal = path.parent / STORE / f"{path.name}.sha256"
    with scratch_in(seal.parent) as scratch:
        write_text(new := scratch / path.name, text, overwrite=True)
        known = [sha256(file) for file in (new, path) if file.exists()]
        if not (overwrite or known[-1] in (known[0], *(stored_json(seal) or ()))):
            raise FileExistsError(
                f"{path} was changed or written by someone else, so it is kept. Move it away, "
                "and run the same command again."
            )
        write_text(seal, json.dumps(known), overwrite=True)  # both, in case the next step fails
        new.replace(path)


def write_summary(summary: Summary, folder: OutputFolder, run: Origin, *, asked: bool) -> bool:
    """Cover every result in the folder, also those of earlier runs. Returns whether it could."""
    try:
        with folder.locked(60):
            kept = sorted((folder.path / STORE).glob(f"*{_PART_ENDINGS[summary.kind]}"))
            found = {folder.path / part.stem: stored_json(part) for part in kept}
            parts = {mask: p for mask, p in found.items() if mask.exists() and p is not None}
            _check_one_model(summary.files[0], list(parts), run)
            texts = summary.texts(folder.path, parts)
            # The last is the page, in which nobody keeps notes, so it is written first.
            for name, text in reversed(list(zip(summary.files, texts, strict=True))):
                folder.check(folder.path / name)
                _replace(folder.path / name, text, overwrite=folder.overwrite and asked)
    except (OSError, ValueError) as error:
        tell("error", cause_of(error))
        return False
    say(f"{len(parts)} in {folder.path / summary.files[-1]}")
    return True

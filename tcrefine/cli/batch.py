"""Running a command over many inputs, so that no failure ends the batch and nothing is lost."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from tcrefine._console import say
from tcrefine._files import clear_partials
from tcrefine.cli.messages import cause_of, tell
from tcrefine.cli.summaries import STORE, Summary, forget, is_kept, part_of, write_summary
from tcrefine.io.drawings import holder
from tcrefine.io.formats import WRITTEN, bare_name
from tcrefine.io.names import name_key
from tcrefine.io.readers import read_labels

Writer = Callable[[Path], None]

_LOSSY_OUTPUTS = (".jpg", ".jpeg", ".webp", ".gif")


class Task(NamedTuple):
    """What one input will give, known before the work is done."""

    stem: str
    suffix: str  # of the main output, in a folder
    check: Callable[[Path], None]  # refuses a name that cannot hold the main output
    extras: Sequence[str]  # the endings of the other outputs
    work: Callable[[], Mapping[str, Writer]]  # by ending, or by summary; "" is the main output


def for_each(files: Sequence[Path], action: Callable[[Path], None]) -> dict[Path, str]:
    """Apply `action` with a progress bar, and report warnings. Returns why each failure failed."""
    failures = {}
    for file in tqdm(files, unit="file", disable=len(files) == 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                action(file)
            except Exception as error:  # one bad item must not end the batch
                failures[file] = cause_of(error)
                tell("error", f"{file.name}: {failures[file]}")
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            tell("note", f"{file.name}: {message}")
    return failures


def identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def identities(paths: Iterable[Path]) -> set[object]:
    return {identity(holder(path)) for path in paths} - {None}


def names_a_file(out: Path, inputs: int) -> bool:
    if out.is_dir():
        return False
    if out.name.lower().endswith(_LOSSY_OUTPUTS):
        raise ValueError(
            f"{out.suffix} would blur the mask's labels. Name the output {out.stem}.png."
        )
    named = out.name.lower().endswith((*WRITTEN, ".csv"))
    if (named and inputs > 1) or (out.exists() and not named):
        raise ValueError(
            f"{out} must be a folder here. A mask's file name suits only a single input."
        )
    return named


def _holds_the_same(kept: Path, write: Writer) -> bool:
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        write(new := Path(folder, kept.name))
        with suppress(OSError, ValueError):
            return new.read_bytes() == kept.read_bytes() or np.array_equal(
                read_labels(new).values, read_labels(kept).values
            )
    return False


def _tally(done: int, skipped: int, failed: int, out: Path) -> str:
    parts = [f"{done} done, in {out}"] * (done > 0)
    parts += [f"{skipped} skipped, as their outputs exist (--overwrite redoes them)"] * (
        skipped > 0
    )
    return "; ".join(parts + [f"{failed} failed"] * (failed > 0))


def run_batch(
    files: Sequence[Path],
    plan: Callable[[Path], Task],
    *,
    out: Path,
    summaries: Sequence[Summary] = (),
    other_inputs: Iterable[Path] = (),
    overwrite: bool,
) -> int:
    """Write each file's outputs, and then the folder's; those that exist are left as they are."""
    named, inputs = names_a_file(out, len(files)), identities((*files, *other_inputs))
    if named and summaries:
        raise ValueError(f"{summaries[0].flag} is written for a folder. Name one with -o.")
    folder = out.parent if named else out
    claimed = {name_key(name): out / name for summary in summaries for name in summary.files}
    skipped: list[Path] = []

    def check(target: Path) -> None:
        if identity(target) in inputs:
            raise ValueError(f"{target} is an input, and is never overwritten. Choose another -o.")

    def process(file: Path) -> None:
        task = plan(file)
        task.check(main := out if named else out / (task.stem + task.suffix))
        stem = bare_name(out) if named else task.stem
        # The main output comes last, so that it is there only if the rest are.
        targets = {ending: folder / (stem + ending) for ending in task.extras} | {"": main}
        for target in targets.values():
            check(target)
            if (other := claimed.setdefault(name_key(target.name), file)) != file:
                raise ValueError(f"{other} has the same output, {target.name}. Rename one of them.")
        wanted = {key: path for key, path in targets.items() if overwrite or not path.exists()}
        stale = [s for s in summaries if "" in wanted or not is_kept(part_of(main, s.key))]
        if not (wanted or stale):
            if named:
                raise FileExistsError(f"{main} exists. Pass --overwrite to replace it.")
            skipped.append(file)
            return
        writers = task.work()
        if "" in wanted:
            forget(main)
        elif not _holds_the_same(main, writers[""]):
            warnings.warn(
                f"{main} is kept, but is not this result, which the new outputs describe. "
                "--overwrite redoes them all.",
                stacklevel=1,
            )
        for key, path in ({s.key: part_of(main, s.key) for s in stale} | wanted).items():
            writers[key](path)

    for target in claimed.values():
        check(target)
    for place in (folder, folder / STORE):
        clear_partials(place)
    failures = for_each(files, process)
    summarised = [write_summary(s, out, failures, overwrite=overwrite) for s in summaries]
    done = len(files) - len(failures) - len(skipped)
    if tally := _tally(done, len(skipped), len(failures) * (len(files) > 1), out):
        say(tally + ("" if all(summarised) else "; the folder's own files are missing or stale"))
    return int(bool(failures) or not all(summarised))

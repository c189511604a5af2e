"""Running a command over many inputs, so that no failure ends the batch and nothing is lost."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from tcrefine._console import say
from tcrefine.cli.folder import OutputFolder, Render
from tcrefine.cli.messages import cause_of, tell, without_folders
from tcrefine.cli.receipts import MASK, Kinds, Origin, Receipt, fingerprint
from tcrefine.cli.summaries import Summary, remember_failures, write_summary
from tcrefine.io.annotations.drawings import holder
from tcrefine.io.formats import WRITTEN
from tcrefine.io.names import name_key

_LOSSY_OUTPUTS = (".jpg", ".jpeg", ".webp", ".gif")
_AHEAD = 16  # inputs that a command is told of before their turn


class Job(NamedTuple):
    """What is known of an input before it is decoded."""

    stem: str
    sources: Sequence[Path]  # every file that its result depends on


class Work(NamedTuple):
    """One input's result, ready to be written."""

    suffix: str  # of the main output, in a folder
    render: Render


@dataclass(frozen=True)
class Command:
    """What a command does with each input.

    Attributes:
        model: Names the command and its weights.
        options: Every setting that can change a mask.
        plan: Pairs an input with its other files, and decodes none.
        work: Gives an input's result. It is also told which inputs come next, to batch them.
        kinds: The outputs beside the main one.
    """

    model: str
    options: Mapping[str, Any]
    plan: Callable[[Path], Job]
    work: Callable[[Path, Sequence[Path]], Work]
    kinds: Kinds = field(default_factory=dict)

    def origin(self, sources: Iterable[Path] = ()) -> Origin:
        return Origin(fingerprint(sources), self.model, json.dumps(self.options, sort_keys=True))


def for_each(
    files: Sequence[Path], action: Callable[[Path], None], *, progress: bool = True
) -> dict[Path, str]:
    """Apply `action`, and report its warnings. Returns why each failure failed."""
    failures = {}
    for file in tqdm(files, unit="file", disable=len(files) < 2 or not progress):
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


class _Due(NamedTuple):
    stem: str
    origin: Origin
    earlier: Receipt | None


class _Batch:
    """One run's inputs: first each is found done or due, and then those that are due are made."""

    def __init__(self, command: Command, folder: OutputFolder, named: Path | None) -> None:
        self._command, self._folder, self._named = command, folder, named
        self._kinds = {MASK: None, **command.kinds}
        self._claimed: dict[str, Path] = {}
        self._due: dict[Path, _Due] = {}
        self.done = self.skipped = 0

    def run(self, files: Sequence[Path]) -> dict[Path, str]:
        failures = for_each(files, self._plan, progress=False)
        order = list(self._due)
        upcoming = {file: order[n + 1 : n + 1 + _AHEAD] for n, file in enumerate(order)}
        return failures | for_each(order, lambda file: self._make(file, upcoming[file]))

    def _plan(self, file: Path) -> None:
        stem, sources = self._command.plan(file)
        if (other := self._claimed.setdefault(name_key(stem), file)) != file:
            raise ValueError(f"{other} has the same output, {stem}. Rename one of them.")
        origin = self._command.origin(sources)
        if self._named:
            earlier = Receipt.of(self._named)
        else:  # a picture and a scan may share a name
            found = self._folder.receipts(stem)
            same = [r for r in found if r.origin and r.origin.input == origin.input]
            earlier = next(iter(same), None)
        if earlier and self._folder.is_done(earlier, origin, self._kinds):
            self._skip()
        else:
            self._due[file] = _Due(stem, origin, earlier)

    def _make(self, file: Path, upcoming: Sequence[Path]) -> None:
        (stem, origin, earlier), (suffix, render) = (
            self._due[file],
            self._command.work(file, upcoming),
        )
        mask = self._named or self._folder.path / (stem + suffix)
        if self._folder.store(mask, origin, self._kinds, render, earlier):
            self.done += 1
        else:
            self._skip()

    def _skip(self) -> None:
        if self._named:
            raise FileExistsError(f"{self._named} exists. Pass --overwrite to replace it.")
        self.skipped += 1


def run_batch(
    files: Sequence[Path],
    command: Command,
    *,
    out: Path,
    summaries: Sequence[Summary] = (),
    other_inputs: Sequence[Path] = (),
    overwrite: bool,
) -> int:
    """Write each file's outputs, and then the folder's. Returns the exit status."""
    named = names_a_file(out, len(files))
    if named and (flags := [s.flag for s in summaries if s.kind in command.kinds and s.flag]):
        raise ValueError(f"{flags[0]} is written for a folder. Name one with -o.")
    if not any(holder(file).exists() for file in files):
        raise FileNotFoundError(f"{files[0]} is not a file. Check the path.")
    folder = OutputFolder(
        out.parent if named else out, (*files, *other_inputs), overwrite=overwrite
    )
    batch = _Batch(command, folder, out if named else None)
    asked = [summary for summary in summaries if summary.kind in command.kinds and not named]
    for name in (name for summary in asked for name in summary.files):
        folder.check(out / name)
    # Runs that each name one file may share a folder, so they hold it only while they write.
    with nullcontext() if named else folder.locked(0):
        failures = batch.run(files)
        if not named and (asked or folder.is_for_outputs()):
            places = [out / "_", *dict.fromkeys(p.parent / "_" for p in other_inputs)]
            causes = {f: without_folders(why, [f / "_", *places]) for f, why in failures.items()}
            remember_failures(out, files, causes)
        # One that an earlier run asked for must not go on describing a result that is gone.
        fresh = [
            write_summary(s, folder, command.origin(), asked=s in asked)
            for s in summaries
            if s in asked or (s.kind in folder.written and s.lies_in(folder.path))
        ]
    tally = {
        f"done, in {out}": batch.done,
        "skipped, as their outputs exist (--overwrite redoes them)": batch.skipped,
        "failed": len(failures) if len(files) > 1 else 0,
    }
    if line := "; ".join(f"{count} {what}" for what, count in tally.items() if count):
        say(line if all(fresh) else f"{line}; the folder's own files are missing or stale")
    return int(bool(failures) or not all(fresh))

"""Running a command over many inputs, so that no failure ends the batch and nothing is lost."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from tcrefine.io.folders import is_volume, name_key, stem

Writer = Callable[[Path], None]
# Makes one input's result: a writer for each ending of an output's name. "" is the main output.
Work = Callable[[Path], Mapping[str, Writer]]

_NAMED_OUTPUTS = (".png", ".tif", ".tiff", ".bmp", ".npy", ".nii", ".nii.gz", ".csv")
_LOSSY_OUTPUTS = (".jpg", ".jpeg", ".webp", ".gif")


def say(message: str, stream: TextIO | None = None) -> None:
    """Print to `stream`, by default standard error, escaping what its encoding cannot hold."""
    stream = stream or sys.stderr
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(message.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def for_each(files: Sequence[Path], action: Callable[[Path], None]) -> int:
    """Apply `action` with a progress bar, report failures and warnings, and count the former."""
    failures = 0
    for file in tqdm(files, unit="file", disable=len(files) == 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                action(file)
            except Exception as error:  # one bad item must not end the batch
                failures += 1
                say(f"tcrefine: error: {file.name}: {error or type(error).__name__}")
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            say(f"tcrefine: note: {file.name}: {message}")
    return failures


def identity(path: Path) -> object:
    """Equal for two names of one file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def _names_a_file(out: Path, inputs: int) -> bool:
    if out.is_dir():
        return False
    if out.name.lower().endswith(_LOSSY_OUTPUTS):
        raise ValueError(
            f"{out.suffix} would blur the mask's labels. Name the output {out.stem}.png."
        )
    named = out.name.lower().endswith(_NAMED_OUTPUTS)
    if (named and inputs > 1) or (out.exists() and not named):
        raise ValueError(
            f"{out} must be a folder here. A mask's file name suits only a single input."
        )
    return named


def _main_output(file: Path, out: Path, named: bool, suffix: str) -> Path:
    if not named:
        return out / (stem(file) + suffix)
    if is_volume(file) != is_volume(out) or (suffix == ".csv") != (out.suffix.lower() == ".csv"):
        raise ValueError(f"{out.name} cannot hold this result. End its name in {suffix}.")
    return out


def run_batch(
    files: Sequence[Path],
    work: Work,
    *,
    out: Path,
    extras: Sequence[str],
    other_inputs: Iterable[Path] = (),
    overwrite: bool,
    suffix: Callable[[Path], str],
) -> int:
    """Write each file's main output and its `extras`; those that exist are left as they are.

    `suffix` gives the ending of an image's main output in a folder.
    """
    named = _names_a_file(out, len(files))
    inputs = {identity(path) for path in (*files, *other_inputs)} - {None}
    claimed: dict[str, Path] = {}
    skipped: list[Path] = []

    def process(file: Path) -> None:
        main = _main_output(file, out, named, ".nii.gz" if is_volume(file) else suffix(file))
        # The main output comes last, so that it is there only if the rest are.
        targets = {ending: main.with_name(stem(main) + ending) for ending in extras} | {"": main}
        for target in targets.values():
            if identity(target) in inputs:
                raise ValueError(
                    f"{target} is an input, and is never overwritten. Choose another -o."
                )
            if (other := claimed.setdefault(name_key(target.name), file)) != file:
                raise ValueError(f"{other} has the same output, {target.name}. Rename one of them.")
        wanted = {
            ending: path for ending, path in targets.items() if overwrite or not path.exists()
        }
        if not wanted:
            if named:
                raise FileExistsError(f"{main} exists. Pass --overwrite to replace it.")
            skipped.append(file)
            return
        writers = work(file)
        for ending, path in wanted.items():
            writers[ending](path)

    failures = for_each(files, process)
    done = len(files) - failures - len(skipped)
    summary = [f"{done} done, in {out}"] if done or not named else []
    summary += [f"{len(skipped)} skipped, as their outputs exist (--overwrite redoes them)"] * bool(
        skipped
    )
    summary += [f"{failures} failed"] * (failures > 0 and len(files) > 1)
    if summary:
        say("; ".join(summary))
    return int(failures > 0)

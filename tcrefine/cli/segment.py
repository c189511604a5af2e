"""`segment` and `export`: a trained model, run on files or written for another runtime."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import prod
from pathlib import Path

import numpy as np

from tcrefine._console import say
from tcrefine.checkpoint import read_checkpoint
from tcrefine.cli.batch import Command, Job, Work
from tcrefine.cli.flags import options_of
from tcrefine.cli.messages import tell
from tcrefine.cli.outputs import Outcome, check_fits, kinds_of, write_outputs
from tcrefine.cli.receipts import Kinds, fingerprint
from tcrefine.inference.intervals import lack_of
from tcrefine.inference.results import Prediction
from tcrefine.io.cases import channel_files
from tcrefine.io.findings import Findings
from tcrefine.io.folders import files_in, source_files, stem
from tcrefine.io.formats import format_of
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read
from tcrefine.io.records import Record
from tcrefine.networks.devices import choose_device
from tcrefine.segmenter import TCSegmenter

_BATCH = 8
_SMALL = 2_000_000  # pixels; a larger image is not kept in memory beside others


def model_id(command: str, checkpoint: str | None) -> str:
    files = [read_checkpoint(checkpoint, "refiner").path] if checkpoint else []
    return f"{command} {fingerprint(files)}"


def _outcome(model: TCSegmenter, image: Record, result: Prediction) -> Outcome:
    found = Findings(
        image.from_stored(result.mask),
        result.contours,
        result.names,
        result.coloured,
        result.instances,
        confidence=result.confidence,
        labels=() if result.instances else model.config.label_values,
        broken=result.broken,
        intervals=result.intervals,
    )
    # Never bool, so that one class is written as 0 and 255.
    style = Mask(np.zeros(0, int), coloured=result.coloured, names=result.names)
    start, probability = image.from_stored(result.start), image.from_stored(result.probability)
    return Outcome(image, found, start, probability=probability, style=style)


class _Segmenting:
    """Gives each file's result in its turn, and runs the small pictures that follow it with it."""

    def __init__(self, model: TCSegmenter, kinds: Kinds, *, only_photos: bool) -> None:
        self._model, self._kinds, self._only_photos = model, kinds, only_photos
        self._waiting: dict[Path, Record] = {}
        self._results: Iterator[Prediction] = iter(())

    def _read(self, file: Path) -> Record:
        if self._only_photos and format_of(file).scans:
            raise ValueError(
                "it is a scan, and the default model is for photos. Name a model with "
                "--checkpoint: your own, atrium, or photo if you mean it."
            )
        image = read(file, channels=self._model.preparation.channels)
        check_fits(image, self._kinds)
        return image

    def _batch(self, file: Path, upcoming: Sequence[Path]) -> dict[Path, Record]:
        """A file with an error or a note is left to its own turn, so that the line names it."""
        images = {file: self._read(file)}
        with warnings.catch_warnings(record=True) as notes, suppress(Exception):
            for other in upcoming[: _BATCH - 1] if _is_small(images[file]) else ():
                if not _is_small(image := self._read(other)) or notes:
                    break
                images[other] = image
        return images

    def work(self, file: Path, upcoming: Sequence[Path]) -> Work:
        waiting, self._waiting = self._waiting, {}  # an error ends the batch
        if file not in waiting:
            waiting = self._batch(file, upcoming)
            self._results = self._model.predict_many([*waiting.values()], batch_size=_BATCH)
        image, result = waiting.pop(file), next(self._results)
        self._waiting = waiting
        return _outcome(self._model, image, result).work()


def _is_small(image: Record) -> bool:
    return len(image.shape) == 2 and prod(image.shape) <= _SMALL


def run_export(arguments: Namespace) -> int:
    if arguments.out.suffix.lower() != ".onnx" or arguments.out.is_dir():
        raise ValueError(f"-o names the new file. End it in .onnx, unlike {arguments.out}.")
    if arguments.out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{arguments.out} exists. Pass --overwrite to replace it.")
    TCSegmenter.load(arguments.checkpoint).export(arguments.out, overwrite=arguments.overwrite)
    say(f"The network is in {arguments.out}")
    return 0


def run_segment(arguments: Namespace) -> int:
    checkpoint, options = arguments.checkpoint or "photo", options_of(arguments)
    kinds, device = kinds_of(arguments), choose_device(arguments.device)
    model = TCSegmenter.load(checkpoint, **options).to(device)
    if arguments.measure and (lack := lack_of(model.config.calibration)):
        tell("note", lack)
    channels = model.preparation.channels
    cases = (file for path in arguments.images for file in files_in(path, channels=channels))
    parts = {case: channel_files(case, channels) for case in cases}
    # A shell's wildcard names every channel's file.
    later = {file for files in parts.values() for file in files[1:]}
    command = Command(
        model_id("segment", checkpoint),
        options,
        lambda file: Job(stem(file, channels=channels), source_files(file, channels=channels)),
        _Segmenting(model, kinds, only_photos=not arguments.checkpoint).work,
        kinds,
    )
    return write_outputs(
        arguments, [case for case in parts if case not in later], command, [*later]
    )

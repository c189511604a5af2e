"""`segment` and `export`: a trained model, run on files or written for another runtime."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path

import numpy as np

from tcrefine.checkpoint import read_checkpoint
from tcrefine.cli.batch import Command, Job, Work
from tcrefine.cli.flags import options_of
from tcrefine.cli.outputs import Outcome, check_fits, kinds_of, write_outputs
from tcrefine.cli.receipts import Kinds, fingerprint
from tcrefine.inference.results import Prediction
from tcrefine.io.cases import channel_files
from tcrefine.io.findings import Findings
from tcrefine.io.folders import files_in, stem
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
    )
    # Never bool, so that one class is written as 0 and 255.
    style = Mask(np.zeros(0, int), coloured=result.coloured, names=result.names)
    start, probability = image.from_stored(result.start), image.from_stored(result.probability)
    return Outcome(image, found, start, probability=probability, style=style)


class _Segmenting:
    """Gives each file's result in its turn, and runs the small pictures that follow it with it."""

    def __init__(self, model: TCSegmenter, kinds: Kinds, *, only_photos: bool) -> None:
        self._model, self._kinds, self._only_photos = model, kinds, only_photos
        self._ready: dict[Path, Outcome | None] = {}  # None for a file that must run alone

    def _read(self, file: Path) -> Record:
        if self._only_photos and format_of(file).scans:
            raise ValueError(
                "it is a scan, and the default model is for photos. Name a model with "
                "--checkpoint: your own, atrium, or photo if you mean it."
            )
        image = read(file, channels=self._model.preparation.channels)
        check_fits(image, self._kinds)
        return image

    def _predict(self, images: Sequence[Record]) -> list[Outcome]:
        results = zip(images, self._model.predict_many(images, batch_size=_BATCH), strict=True)
        return [_outcome(self._model, image, result) for image, result in results]

    def _run_together(self, file: Path, image: Record, upcoming: Sequence[Path]) -> None:
        """A file with an error or a note runs alone in its turn, so that the line names it."""
        images = {file: image}
        with warnings.catch_warnings(record=True) as notes:
            with suppress(Exception):
                for other in upcoming[: _BATCH - 1]:
                    if not _is_small(image := self._read(other)) or notes:
                        break
                    images[other] = image
            notes.clear()
            self._ready = dict.fromkeys(images)
            with suppress(Exception):
                outcomes = self._predict(list(images.values())) if len(images) > 1 else []
                if outcomes and not any(issubclass(n.category, UserWarning) for n in notes):
                    self._ready = dict(zip(images, outcomes, strict=True))

    def work(self, file: Path, upcoming: Sequence[Path]) -> Work:
        if outcome := self._ready.get(file):
            return outcome.work()
        image = self._read(file)
        if file not in self._ready and _is_small(image):
            self._run_together(file, image, upcoming)
        return (self._ready.get(file) or self._predict([image])[0]).work()


def _is_small(image: Record) -> bool:
    return len(image.shape) == 2 and prod(image.shape) <= _SMALL


def run_segment(arguments: Namespace) -> int:
    checkpoint, options = arguments.checkpoint or "photo", options_of(arguments)
    kinds, device = kinds_of(arguments), choose_device(arguments.device)
    model = TCSegmenter.load(checkpoint, **options).to(device)
    channels = model.preparation.channels
    cases = (file for path in arguments.images for file in files_in(path, channels=channels))
    parts = {case: channel_files(case, channels) for case in cases}
    # A shell's wildcard names every channel's file.
    later = {file for files in parts.values() for file in files[1:]}
    command = Command(
        model_id("segment", checkpoint),
        options,
        lambda file: Job(stem(file, channels=channels), parts[file]),
        _Segmenting(model, kinds, only_photos=not arguments.checkpoint).work,
        kinds,
    )
    return write_outputs(
        arguments, [case for case in parts if case not in later], command, [*later]
    )

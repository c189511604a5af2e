"""The two sources of what `evaluate` scores: saved masks, and a model that is run on images."""

import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine.cli.flags import options_of
from tcrefine.cli.messages import tell
from tcrefine.io.folders import Partners, labels_in, stem
from tcrefine.io.masks import Mask
from tcrefine.io.matching import Side
from tcrefine.io.names import Index, closest, name_key
from tcrefine.io.readers import read, read_labels


class Pair(NamedTuple):
    """A prediction and its label, on one grid."""

    predicted: Mask
    label: Mask
    network: Mask | None = None  # a model's result without its curves
    seconds: float | None = None  # for an image or a slice


def _on_one_canvas(first: Mask, second: Mask) -> tuple[Mask, Mask]:
    """For shapes whose files do not say how large their image is. Its border must not cut them."""
    size = np.maximum(first.values.shape, second.values.shape) + 1

    def padded(mask: Mask) -> Mask:
        margins = [(0, n) for n in size - mask.values.shape]
        objects = None if mask.objects is None else np.pad(mask.objects, margins)
        return replace(mask, values=np.pad(mask.values, margins), objects=objects)

    return padded(first), padded(second)


class MaskFinder:
    """Like `Partners`, but of a COCO file it gives the one image's entry."""

    def __init__(self, path: Path) -> None:
        self.path, self._partners = path, Partners(path, labels=True)
        self._entries = cache(lambda file: Index(labels_in(file)))

    def of(self, file: Path) -> Path:
        found = self._partners.of(file)
        entries = closest(self._entries(found).nearest(file), file)
        return entries[0] if len(entries) == 1 else found


class Saved:
    def __init__(self, source: Path, labels: Sequence[Path], arguments: Namespace) -> None:
        self._masks, self._frame = MaskFinder(source), arguments.mask_frame
        self._used: list[Path] = []
        for label in labels:
            with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
                self._used.append(self._masks.of(label))
        self.side = Side.of(source, self._used, arguments.mask_kind, arguments.ignore)

    def pair(self, file: Path, kind: str, label: Mask | None = None) -> Pair:
        """On the label's grid, if it has one. `label` is the file's, if that is already read."""
        label, path = label or read_labels(file, kind=kind), self._masks.of(file)
        predicted = read_labels(path, label.record, kind=self.side.kind, frame=self._frame)
        if label.record is None:
            if predicted.record is None:
                return Pair(*_on_one_canvas(predicted, label))
            label = read_labels(file, predicted.record, kind=kind, frame=self._frame)
        elif predicted.record and sorted(predicted.record.shape) != sorted(label.record.shape):
            warnings.warn("the prediction is brought to its label's size.", stacklevel=1)
        return Pair(predicted, label)

    def note_unscored(self) -> None:
        """Where healthy images have no mask, these would hide every false find."""
        if self._used:
            # Overlays and exports begin with their mask's name.
            used = {name_key(stem(path)) for path in self._used}
            names = {name_key(stem(path)) for path in labels_in(self._masks.path)}
            if spare := sorted(n for n in names - used if n.rpartition(".")[0] not in names):
                tell(
                    "note",
                    f"{len(spare)} predictions, such as {spare[0]}, have no label and are not "
                    "scored. Give an image that holds nothing an empty label.",
                )


class Model:
    def __init__(self, arguments: Namespace) -> None:
        # Scoring saved masks needs no torch.
        from tcrefine.segmenter import TCSegmenter

        self._images, self._frame = Partners(arguments.inputs), arguments.mask_frame
        self._model = TCSegmenter.load(arguments.checkpoint, **options_of(arguments))
        config = self._model.config
        self.instances = config.instances
        if self.instances:
            self.side = Side(labels={1}, numbered=True)
        else:
            labels = config.label_values
            plain = config.classes == 1 and not (config.labels or config.names)
            self.side = Side(labels={*labels}, whites=plain, coloured=config.coloured)
            self.side.add_names(dict(zip(labels, config.names or (), strict=False)))

    def pair(self, file: Path, kind: str) -> Pair:
        image = read(self._images.of(file), channels=self._model.preparation.channels)
        label, start = read_labels(file, image, kind=kind, frame=self._frame), time.perf_counter()
        result = self._model.predict(image)
        seconds = (time.perf_counter() - start) / (*image.shape, 1)[2]
        found = Mask(result.mask, coloured=result.coloured, volume=label.volume, names=result.names)
        network = replace(found, values=result.network)
        return Pair(found, replace(label, record=image), network, seconds)

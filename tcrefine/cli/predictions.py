"""The two sources of what `evaluate` scores: saved masks, and a model that is run on images."""

import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine.cli.flags import options_of
from tcrefine.cli.messages import tell
from tcrefine.data.meaning import Meaning, meaning_of
from tcrefine.data.pairing import Pair, Pairing
from tcrefine.io.folders import Partners, stem
from tcrefine.io.names import name_key
from tcrefine.io.readers import common_grid, read
from tcrefine.io.records import Mask
from tcrefine.io.values.labels import VOID


class Aligned(NamedTuple):
    """A prediction and its label, on the grid of the label's `record`."""

    predicted: Mask
    label: Mask
    network: Mask | None = None  # a model's result without its curves
    seconds: float | None = None  # for an image or a slice


def _on_one_canvas(first: Mask, second: Mask) -> Aligned:
    """For shapes whose files do not say how large their image is. Its border must not cut them."""
    size = np.maximum(first.values.shape, second.values.shape) + 1

    def padded(mask: Mask) -> Mask:
        margins = [(0, n) for n in size - mask.values.shape]
        objects, unknown = (
            p if p is None else np.pad(p, margins) for p in (mask.objects, mask.unknown)
        )
        return replace(mask, values=np.pad(mask.values, margins), objects=objects, unknown=unknown)

    return Aligned(padded(first), padded(second))


class Saved:
    def __init__(
        self, source: Path, labels: Sequence[Path], meaning: Meaning, arguments: Namespace
    ) -> None:
        """`meaning` is that of the `labels`."""
        self._masks = Partners(source, labels=True)
        self._pairing, self._used = Pairing(source, [*labels], beside=False), dict[Path, Pair]()
        for label in labels:
            with suppress(OSError, ValueError):  # it is told when its turn comes
                self._pair(label)
        # Where 255 is a class of the labels, a prediction means the same by it.
        ignore = None if VOID in meaning.labels and not meaning.is_binary else arguments.ignore
        self.meaning = meaning_of(self._used.values(), kind=arguments.mask_kind, ignore=ignore)

    def _pair(self, label: Path) -> Pair:
        if label not in self._used:
            self._used[label] = self._pairing.pair(self._masks.entry(label))
        return self._used[label]

    def aligned(
        self, file: Path, pair: Pair, labels: Meaning, label: Mask | None = None
    ) -> Aligned:
        """On the label's grid, if that is whole. `label` is the pair's, if that is already read."""
        label, own = label or labels.read(pair), self._pair(file)
        grid = label.record
        if grid is None or grid.place:
            if (first := self.meaning.read(own)).record:
                grid = common_grid(grid or first.record, first.record)
            if grid is None:
                return _on_one_canvas(first, label)
        if grid is not label.record:
            label = replace(labels.read(pair, grid), record=grid)
        predicted = self.meaning.read(own, grid)
        if not grid.place and predicted.record and predicted.record.shape != grid.shape:
            warnings.warn("the prediction is brought to its label's size.", stacklevel=1)
        return Aligned(predicted, label)

    def note_unscored(self) -> None:
        """Where healthy images have no mask, these would hide every false find."""
        used = {name_key(stem(path)) for pair in self._used.values() for path in pair.masks}
        names = {name_key(stem(path)) for path in self._pairing.masks}
        # Exports begin with their mask's name.
        if used and (spare := sorted(n for n in names - used if n.rpartition(".")[0] not in names)):
            tell(
                "note",
                f"{len(spare)} predictions, such as {spare[0]}, have no label and are not "
                "scored. Give an image that holds nothing an empty label.",
            )


class Predictor:
    def __init__(self, arguments: Namespace) -> None:
        # Scoring saved masks needs no torch.
        from tcrefine.networks.devices import choose_device
        from tcrefine.segmenter import TCSegmenter

        self._model = TCSegmenter.load(arguments.checkpoint, **options_of(arguments))
        self._model.to(choose_device(arguments.device))
        config = self._model.config
        labels = (1, 2) if config.instances else config.label_values
        self.meaning = Meaning(
            instances=config.instances,
            labels=frozenset(labels),
            names={} if config.instances else dict(zip(labels, config.names or (), strict=False)),
            is_binary=config.classes == 1
            and not (config.labels or config.names or config.instances),
            background=0 if config.coloured else None,
        )

    def aligned(self, _file: Path, pair: Pair, labels: Meaning) -> Aligned:
        image = read(pair.image, channels=self._model.preparation.channels)
        label, start = labels.read(pair, image), time.perf_counter()
        result = self._model.predict(image)
        seconds = (time.perf_counter() - start) / (*image.shape, 1)[2]
        found, network = (
            Mask(image.from_stored(values), coloured=result.coloured, volume=label.volume)
            for values in (result.mask, result.network)
        )
        return Aligned(found, replace(label, record=image), network, seconds)

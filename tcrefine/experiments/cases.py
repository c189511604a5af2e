"""A network's output on held-out images or slices, and the scores of any way to finish it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.arrays.pixels import as_batch
from tcrefine.arrays.scans import ScanView, resize_labels, view_scan
from tcrefine.experiments.inventory import Inventory, Pair
from tcrefine.imaging.filters import three_channels
from tcrefine.imaging.resize import resize
from tcrefine.layer.network import predict
from tcrefine.layer.outputs import RefinerOutput
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.metrics import IGNORE

_LONGEST_SIDE = 1024  # larger images are scored at this size


def _boundary(mask: Bools) -> Bools:
    inner = mask.copy()
    inner[1:] &= mask[:-1]
    inner[:-1] &= mask[1:]
    inner[:, 1:] &= mask[:, :-1]
    inner[:, :-1] &= mask[:, 1:]
    return mask ^ inner


class _Truth:
    """One class's label, laid out so that Dice and boundary F cost a few look-ups."""

    def __init__(self, label: Bools, tolerance: int) -> None:
        self.label, self.area = label, np.count_nonzero(label)
        reach = np.arange(-tolerance, tolerance + 1)
        offsets = np.argwhere(np.hypot(reach[:, None], reach) <= tolerance) - tolerance
        around = np.argwhere(_boundary(label))[:, None] + offsets
        self.around = np.ravel_multi_index(tuple(around.T), label.shape, mode="clip")
        self.near = np.unique(self.around)

    def scores(self, mask: Bools) -> tuple[float, float]:
        overlap = 2 * np.count_nonzero(mask & self.label) / (np.count_nonzero(mask) + self.area)
        edge = _boundary(mask).ravel()
        if not (self.around.size and (length := np.count_nonzero(edge))):
            return overlap, float(overlap == 1)
        precision = np.count_nonzero(edge[self.near]) / length
        recall = edge[self.around].any(0).mean()
        return overlap, 2 * precision * recall / max(precision + recall, 1e-12)


@dataclass(frozen=True, eq=False)
class Case:
    """One image, or one slice of a volume."""

    name: str
    slice: int | None
    image: Tensor  # (1, 3, H, W)
    logits: Tensor  # (1, C, H, W)
    features: Tensor | None
    labels: Array
    restore: Callable[[Array], Array] = np.asarray  # from the image's grid to the labels'

    @property
    def tolerance(self) -> int:
        return 2 if self.slice is None else 1

    @cached_property
    def _truths(self) -> dict[int, _Truth]:
        present = np.unique(self.labels[self.labels > 0]).tolist()
        return {c: _Truth(self.labels == c, self.tolerance) for c in present}

    def quick_scores(self, predicted: Array) -> Floats:
        """Dice and boundary F as `label_scores` gives them, fast enough to try many settings."""
        predicted = self.restore(predicted) * (self.labels != IGNORE)
        scores = [truth.scores(predicted == c) for c, truth in self._truths.items()]
        others = (c for c in range(1, int(predicted.max()) + 1) if c not in self._truths)
        scores += [(0.0, 0.0) for c in others if c in predicted]
        return np.mean(scores or [(1.0, 1.0)], axis=0)

    def refined(self, segmenter: TCSegmenter, **options: Any) -> RefinerOutput:
        options = {"grid": segmenter.grid, **options}
        return segmenter.refiner(self.logits, self.image, features=self.features, **options)


# A way to finish a case: labels on its image's grid.
Method = Callable[[Case], Array]


def merits(method: Method, cases: Sequence[Case]) -> Floats:
    """What tuning raises, for each case: Dice plus boundary F."""
    return np.array([case.quick_scores(method(case)).sum() for case in cases])


def _run(segmenter: TCSegmenter, image: Tensor) -> tuple[Tensor, Tensor | None]:
    return predict(
        segmenter.backbone, image, segmenter.config, tap=bool(segmenter.refiner.features)
    )


def _restored(view: ScanView, labels: Array) -> Array:
    return view.restore(labels[None])[:, :, 0]


@torch.no_grad()
def cases_of(
    data: Inventory, pair: Pair, segmenter: TCSegmenter, most: int | None = None
) -> Iterator[Case]:
    """An image; a volume's labelled slices; or at `most` so many of its slices, some empty."""
    values, labels, spacing, _ = data.read(pair)
    if spacing is None:
        shrink = min(_LONGEST_SIDE / max(labels.shape), 1)
        shape = tuple(max(1, round(n * shrink)) for n in labels.shape)
        image = resize(three_channels(as_batch(values)), shape)
        labels = resize_labels(labels[..., None], shape)[..., 0]
        yield Case(pair.image.name, None, image, *_run(segmenter, image), labels)
        return
    view = replace(view_scan(values, spacing, segmenter), one_organ=False)
    chosen = labels.max((0, 1)) > 0
    if most is not None:
        chosen[::4] = True
    slices = np.flatnonzero(chosen).tolist()
    for z in slices[:: math.ceil(len(slices) / most) if most else 1]:
        image, restore = view.images[z : z + 1], partial(_restored, view)
        features = _run(segmenter, image)[1]
        yield Case(
            pair.image.name, z, image, view.logits[z : z + 1], features, labels[:, :, z], restore
        )


def tuning_cases(data: Inventory, segmenter: TCSegmenter, most: int = 64) -> list[Case]:
    """At `most` so many cases, spread evenly over `val`."""
    pairs = data.splits["val"]
    count = min(len(pairs), most)
    pairs = [pairs[i * len(pairs) // count] for i in range(count)]
    return [case for pair in pairs for case in cases_of(data, pair, segmenter, most // count)]

"""What a model sees in held-out images or slices, and the scores of any way to finish that."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from skimage import measure

from tcrefine._types import Array, Floats
from tcrefine.data.inventory import Inventory
from tcrefine.data.pairs import Pair
from tcrefine.inference.predicting import options_for
from tcrefine.inference.scans import Slices, slices_of
from tcrefine.inference.sights import Sight
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.metrics import IGNORE, Truth, instance_scores
from tcrefine.segmenter import TCSegmenter

_LONGEST_SIDE = 1024  # a larger image that is seen whole is scored at this size
_MOST_CASES, _MOST_VIEWS, _MOST_BYTES = 48, 96, 2**29  # for tuning
_MOST_OBJECTS = 200
_TILES_ACROSS = 4  # of a large image, for tuning


@dataclass(frozen=True, eq=False)
class Case:
    """One image, or one slice of a volume."""

    name: str
    slice: int | None
    sight: Sight
    labels: Array
    restore: Callable[[Array], Array] = np.asarray  # from the sight's grid to the labels'

    @property
    def tolerance(self) -> int:
        return 2 if self.slice is None else 1

    @cached_property
    def _truth(self) -> Truth:
        return Truth(self.labels, self.tolerance)

    def scores(self, predicted: Array) -> tuple[float, float]:
        """Dice and boundary F; or for instances, AP at an IoU of 0.5 and from 0.5 to 0.9."""
        if self.sight.depth is not None:
            return instance_scores(self.restore(predicted), self.labels)[:2]
        return self._truth.scores(self.restore(predicted))


# A way to finish a case: labels on its sight's grid.
Method = Callable[[Case], Array]


def mean_scores(method: Method, cases: Sequence[Case]) -> Floats:
    """Tuning raises their sum."""
    return np.asarray(np.mean([case.scores(method(case)) for case in cases], axis=0))


def affordable(cases: Sequence[Case]) -> Sequence[Case]:
    """The first, for a search that floods or draws each object by itself."""
    counts = np.cumsum([measure.label(case.labels.clip(0), return_num=True)[1] for case in cases])
    return cases[: max(int(np.searchsorted(counts, _MOST_OBJECTS)), 3)]


def _reduced(slices: Slices, labels: Array, *, cut: bool) -> tuple[Slices, Array]:
    """A large picture shrunk, if the model shrinks it too; or else, to `cut`, its fullest part."""
    values = slices.stack.values[:, :, 0]
    if slices.tile is None and slices.segmenter.config.size:
        shape = tuple(
            max(1, round(n * min(_LONGEST_SIDE / max(labels.shape), 1))) for n in labels.shape
        )
        values, labels = resize_planes(values, shape), resize_labels(labels, shape)
    elif cut:
        side = _TILES_ACROSS * slices.tile[0] if slices.tile else _LONGEST_SIDE
        starts = [
            {min(n, max(length - side, 0)) for n in range(0, length, side)}
            for length in labels.shape
        ]
        boxes = [
            np.s_[y : y + side, x : x + side] for y in sorted(starts[0]) for x in sorted(starts[1])
        ]
        box = max(boxes, key=lambda box: np.count_nonzero(labels[box] > 0))
        values, labels = values[box].copy(), labels[box].copy()
    return replace(slices, stack=slices.stack._replace(values=values[:, :, None])), labels


def cases_of(
    data: Inventory, pair: Pair, segmenter: TCSegmenter, most: int | None = None
) -> Iterator[Case]:
    """An image; a volume's labelled slices; or at `most` so many of its slices, some empty."""
    record, labels, *_ = data.read(pair)
    slices, options = slices_of(segmenter, record), options_for(segmenter, {})
    if labels.ndim == 2:
        slices, labels = _reduced(slices, labels, cut=most is not None)
        yield Case(pair.image.name, None, slices.sight(0, options), labels)
        return
    chosen = labels.max((0, 1)) > 0
    if most is not None:
        chosen[::4] |= labels.max((0, 1))[::4] != IGNORE
    indices = np.flatnonzero(chosen).tolist()
    for z in indices[:: max(math.ceil(len(indices) / most), 1) if most else 1]:
        yield Case(
            pair.image.name, z, slices.sight(z, options), labels[:, :, z].copy(), slices.restored
        )


def tuning_cases(data: Inventory, pairs: Sequence[Pair], segmenter: TCSegmenter) -> list[Case]:
    """As many as time and memory allow, in an order whose every start is spread over the files."""
    order = sorted(
        np.random.default_rng(0).permutation(len(pairs)),
        key=lambda n: not data.facts[pairs[n]].keys,
    )
    # Files with an object and files with none take turns, in the proportion that there is of them.
    full = sum(bool(data.facts[pair].keys) for pair in pairs)
    turns = [
        n / full if n < full else (n - full + 0.5) / (len(pairs) - full) for n in range(len(pairs))
    ]
    cases, size, views = list[Case](), 0, 0.0
    for place in np.argsort(turns, kind="stable"):
        for case in cases_of(
            data, pairs[order[place]], segmenter, max(_MOST_CASES // len(pairs), 1)
        ):
            cases.append(case)
            size += case.sight.nbytes + case.labels.nbytes
            views += max(case.labels.size / math.prod(case.sight.tile), 1) if case.sight.tile else 1
            if (
                len(cases) >= _MOST_CASES
                or size >= _MOST_BYTES
                or (views >= _MOST_VIEWS and len(cases) >= 8)
            ):
                return cases
    return cases

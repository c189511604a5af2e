"""Objects matched by their overlap, whatever their numbers."""

from typing import NamedTuple

import numpy as np
from skimage import measure

from tcrefine._types import Array, Floats, Ints
from tcrefine.metrics.pixels import known_part

_IOUS = np.arange(50, 95, 5) / 100


class InstanceScores(NamedTuple):
    """AP is matches / (matches + misses + false finds). The counts are at an IoU over 0.5."""

    ap50: float
    ap: float  # the mean over the IoUs 0.5, 0.55, ... 0.9
    misses: int
    false_finds: int
    matches: int


def _objects(values: Array) -> tuple[Array, Ints]:
    """Their numbers in order, and their areas."""
    return np.unique(values[values > 0], return_counts=True)


def _matches(predicted: Array, labels: Array) -> tuple[Array, Array, Floats]:
    """The numbers of the pairs with an IoU over 0.5, and that IoU. No object can be in two."""
    (ours, our_areas), (theirs, their_areas) = _objects(predicted), _objects(labels)
    both = (predicted > 0) & (labels > 0)
    pairs = ours.searchsorted(predicted[both]) * len(theirs) + theirs.searchsorted(labels[both])
    pairs, shared = np.unique(pairs, return_counts=True)
    our, their = np.divmod(pairs, max(len(theirs), 1))
    ious = shared / (our_areas[our] + their_areas[their] - shared)
    return ours[our[ious > 0.5]], theirs[their[ious > 0.5]], ious[ious > 0.5]


def instance_scores(predicted: Array, labels: Array) -> InstanceScores:
    """For maps with a number for each object, in any number of dimensions.

    Unknown pixels count for nothing, nor does an unmatched find that lies mostly on them.
    """
    known = known_part(predicted, labels)
    matched, _, ious = _matches(known, labels)
    (numbers, areas), (visible, visible_areas) = _objects(predicted), _objects(known)
    counted = visible[2 * visible_areas >= areas[numbers.searchsorted(visible)]]
    finds, truths = len(np.union1d(counted, matched)), len(_objects(labels)[0])
    if not finds + truths:
        return InstanceScores(1.0, 1.0, 0, 0, 0)
    hits = (ious > _IOUS[:, None]).sum(1)
    ap = hits / (finds + truths - hits)
    return InstanceScores(
        float(ap[0]), float(ap.mean()), truths - len(ious), finds - len(ious), len(ious)
    )


def renumbered(predicted: Array, labels: Array) -> Ints:
    """The prediction with each matched object numbered as its label, and the others as none is."""
    matched, partners, _ = _matches(known_part(predicted, labels), labels)
    numbers = np.r_[0, _objects(predicted)[0]]
    table = np.arange(len(numbers)) + max(int(labels.max()), 0)
    table[0], table[numbers.searchsorted(matched)] = 0, partners
    return table[numbers.searchsorted(predicted)]


def untouched_pieces(values: Array, other: Array) -> int:
    """How many connected pieces of the classes in `values` meet no pixel of theirs in `other`."""
    pieces, count = measure.label(values * (values > 0), return_num=True)
    return int(count - len(np.unique(pieces[(values == other) & (values > 0)])))

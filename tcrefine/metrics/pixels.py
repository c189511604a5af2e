"""How close a mask is to its label, pixel by pixel.

A map is bool, or holds 0 for the background and a positive number for each class. All classes are
handled in one pass, so neither time nor memory grows with classes times pixels.
"""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tcrefine._types import Array, Bools, Ints

IGNORE = -1  # in labels: pixels that count for nothing


class Scores(NamedTuple):
    dice: float
    iou: float
    boundary_f: float
    hd95: float


_PERFECT = Scores(1.0, 1.0, 1.0, 0.0)


def dice(mask: Bools, label: Bools) -> float:
    total = np.count_nonzero(mask) + np.count_nonzero(label)
    return 2 * np.count_nonzero(mask & label) / total if total else 1.0


def _counts(values: Array) -> dict[int, int]:
    """How often each class occurs."""
    inside, top = values > 0, values.max(initial=0)
    if top and np.array_equal(inside, values == top):  # one class needs no sorting
        return {int(top): int(np.count_nonzero(inside))}
    classes, counts = np.unique(values[inside], return_counts=True)
    return dict(zip(classes.astype(np.int64).tolist(), counts.tolist(), strict=True))


def known_part(predicted: Array, labels: Array) -> Array:
    """The prediction, with background wherever the labels are unknown."""
    if predicted.shape != labels.shape:
        raise ValueError(
            f"the prediction has shape {predicted.shape}, and the label {labels.shape}. Resize it."
        )
    return np.asarray(predicted * (labels != IGNORE))


def _dice_by_class(predicted: Array, labels: Array, areas: dict[int, int]) -> dict[int, float]:
    found, shared = _counts(predicted), _counts(predicted * (predicted == labels))
    return {
        c: 2 * shared.get(c, 0) / (found.get(c, 0) + areas.get(c, 0)) for c in sorted(found | areas)
    }


def class_dice(predicted: Array, labels: Array) -> dict[int, float]:
    """The Dice of each class that either map holds, in any number of dimensions."""
    return _dice_by_class(known_part(predicted, labels), labels, _counts(labels))


def _boundary(values: Array) -> Bools:
    """Pixels of a class with a 4-neighbour outside it; the image's border is no boundary."""
    edge = np.zeros(values.shape, bool)
    for axis in range(values.ndim):
        before, after = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
        changes = values[before] != values[after]
        edge[before] |= changes
        edge[after] |= changes
    return edge & (values > 0)


class Truth:
    """Labels, laid out so that scoring many predictions against them is quick.

    Boundary F counts the boundary pixels within `tolerance` pixels of the other boundary.
    """

    def __init__(self, labels: Array, tolerance: float = 2) -> None:
        self.labels, self._areas = labels, _counts(labels)
        # A boundary pixel is one number: its class, then its place in a frame with wide margins.
        # The pixels in reach of it are then a few runs of numbers, one for each row of a disc.
        tolerance = min(tolerance, math.hypot(*labels.shape))
        reach = [min(int(tolerance), side - 1) for side in labels.shape]
        self._frame = tuple(side + margin for side, margin in zip(labels.shape, reach, strict=True))
        self._span = math.prod(self._frame)
        self._runs = []
        for row in product(*(range(-n, n + 1) for n in reach[:-1])):
            if (room := tolerance**2 - sum(n * n for n in row)) >= 0:
                middle = sum(n * math.prod(self._frame[axis + 1 :]) for axis, n in enumerate(row))
                half = min(int(math.sqrt(room) + 1e-9), reach[-1])
                self._runs.append((middle - half, middle + half))
        self._edge = self._edge_of(labels)

    def _edge_of(self, values: Array) -> Ints:
        places = np.unravel_index(np.flatnonzero(_boundary(values)), values.shape)
        classes = values[places].astype(np.int64)
        return np.sort(classes * self._span + np.ravel_multi_index(places, self._frame))

    def _shares_near(self, edge: Ints, other: Ints) -> dict[int, float]:
        """For each class with a boundary, the share of it that is in reach of the `other`."""
        near = np.zeros(len(edge), bool)
        for first, last in self._runs:
            near |= other.searchsorted(edge + first) < other.searchsorted(edge + last, "right")
        classes = edge // self._span
        hits = _counts(classes[near])
        return {c: hits.get(c, 0) / length for c, length in _counts(classes).items()}

    def _dice_and_f(self, predicted: Array, edge: Ints) -> dict[int, tuple[float, float]]:
        precisions = self._shares_near(edge, self._edge)
        recalls = self._shares_near(self._edge, edge)
        scores = {}
        for c, overlap in _dice_by_class(predicted, self.labels, self._areas).items():
            precision, recall = precisions.get(c, 0.0), recalls.get(c, 0.0)
            harmonic = 2 * precision * recall / (precision + recall or 1)
            scores[c] = (overlap, 1.0 if overlap == 1 else harmonic)
        return scores

    def _hd95(self, edge: Ints, label: int) -> float:
        limits = (label * self._span, (label + 1) * self._span)
        parts = (keys[slice(*keys.searchsorted(limits))] for keys in (edge, self._edge))
        ours, theirs = (np.transpose(np.unravel_index(p % self._span, self._frame)) for p in parts)
        if not (len(ours) and len(theirs)):
            return math.hypot(*self.labels.shape)
        distances = np.r_[KDTree(theirs).query(ours)[0], KDTree(ours).query(theirs)[0]]
        return float(np.percentile(distances, 95))

    def scores(self, predicted: Array) -> tuple[float, float]:
        """Dice and boundary F, as `label_scores` gives them."""
        predicted = known_part(predicted, self.labels)
        scores = list(self._dice_and_f(predicted, self._edge_of(predicted)).values())
        overlap, boundary_f = np.mean(scores or [(1.0, 1.0)], axis=0).tolist()
        return overlap, boundary_f

    def by_class(self, predicted: Array) -> dict[int, Scores]:
        """All scores of each class that either map holds.

        HD95 pools both directions' distances, and is the image's diagonal if a boundary is missing.
        """
        predicted = known_part(predicted, self.labels)
        edge = self._edge_of(predicted)
        return {
            c: _PERFECT
            if overlap == 1
            else Scores(overlap, overlap / (2 - overlap), boundary_f, self._hd95(edge, c))
            for c, (overlap, boundary_f) in self._dice_and_f(predicted, edge).items()
        }


def mean_scores(scores: Iterable[Scores]) -> Scores:
    """Where there is nothing to find and nothing was found, the scores are perfect."""
    return Scores(*np.mean(list(scores) or [_PERFECT], axis=0).tolist())


def class_scores(predicted: Array, labels: Array, tolerance: float = 2) -> dict[int, Scores]:
    return Truth(labels, tolerance).by_class(predicted)


def label_scores(predicted: Array, labels: Array, tolerance: float = 2) -> Scores:
    """The mean over the classes that either map holds."""
    return mean_scores(class_scores(predicted, labels, tolerance).values())


def binary_scores(mask: Bools, label: Bools, tolerance: float = 2) -> Scores:
    return label_scores(mask != 0, label != 0, tolerance)


def score_rows(
    predicted: Array, labels: Array, tolerance: float | None = None
) -> list[dict[str, float]]:
    """One row for an image, at 2 pixels; for a volume, one for each labelled slice, at 1 pixel."""
    if labels.ndim == 2:
        return [label_scores(predicted, labels, 2 if tolerance is None else tolerance)._asdict()]
    return [
        {
            "slice": z,
            **label_scores(
                predicted[:, :, z], labels[:, :, z], 1 if tolerance is None else tolerance
            )._asdict(),
        }
        for z in np.flatnonzero((labels > 0).any((0, 1))).tolist()
    ]

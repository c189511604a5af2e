"""What closed curves are for: area, perimeter, and the number of pieces and holes."""

from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.geometry.contours import level_lines, signed_area
from tcrefine.geometry.perimeter import smooth_length
from tcrefine.metrics.pixels import class_dice, known_part


class ShapeScores(NamedTuple):
    area_error: float  # as a share of the label's, like the perimeter's
    perimeter_error: float
    right_topology: float  # 1 if both pieces and holes are as many as the label's, else 0


def _shape(mask: Bools) -> tuple[int, float, tuple[int, int]]:
    """The area, the perimeter with that of the holes, and the numbers of pieces and holes."""
    rings = level_lines(mask - np.float32(0.5))
    holes = sum(signed_area(ring) < 0 for ring in rings)
    return int(mask.sum()), sum(map(smooth_length, rings)), (len(rings) - holes, holes)


def _compared(mask: Bools, label: Bools) -> ShapeScores:
    if not label.any():
        return ShapeScores(1.0, 1.0, 0.0)
    (area, length, counts), (true_area, true_length, true_counts) = _shape(mask), _shape(label)
    return ShapeScores(
        abs(area / true_area - 1), abs(length / true_length - 1), float(counts == true_counts)
    )


def shape_scores(predicted: Array, labels: Array) -> ShapeScores:
    """The mean over the classes that either map (H, W) holds.

    A false class counts as a missed one does, with errors of 1. Two empty maps have none.
    """
    predicted = known_part(predicted, labels)
    scores = [_compared(predicted == c, labels == c) for c in class_dice(predicted, labels)]
    return ShapeScores(*np.mean(scores or [ShapeScores(0.0, 0.0, 1.0)], axis=0).tolist())

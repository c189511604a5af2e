"""What closed curves are for: area, perimeter, and the number of pieces and holes."""

from typing import NamedTuple

import numpy as np
from skimage import measure

from tcrefine._types import Array, Bools
from tcrefine.geometry.contours import level_lines, signed_area
from tcrefine.geometry.perimeter import smooth_length
from tcrefine.metrics.instances import instance_scores
from tcrefine.metrics.pixels import class_dice, known_part, label_scores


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


def volume_scores(predicted: Array, labels: Array) -> dict[str, float]:
    """Means over the classes that either volume holds, as in `shape_scores`.

    The topology is right if the connected components are as many as the label's.
    """
    predicted, rows = known_part(predicted, labels), []
    for c, overlap in class_dice(predicted, labels).items():
        found, true = predicted == c, labels == c
        counts = {measure.label(mask, return_num=True)[1] for mask in (found, true)}
        error = abs(found.sum() / true.sum() - 1) if true.any() else 1.0
        rows.append((overlap, error, len(counts) == 1))
    means = np.mean(rows or [(1.0, 0.0, True)], axis=0).tolist()
    return dict(zip(("dice_3d", "volume_error", "right_topology_3d"), means, strict=True))


def case_scores(
    predicted: Array, labels: Array, *, tolerance: float = 2, instances: bool = False
) -> dict[str, float]:
    """Every score of an image or a slice. Of instances, pixels and shapes count all together."""
    objects = instance_scores(predicted, labels)._asdict() if instances else {}
    if instances:
        predicted, labels = predicted.clip(max=1), labels.clip(max=1)
    pixels = label_scores(predicted, labels, tolerance)
    return {**objects, **pixels._asdict(), **shape_scores(predicted, labels)._asdict()}

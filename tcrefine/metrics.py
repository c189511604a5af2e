"""How close a mask is to its label."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tcrefine._types import Array, Bools

IGNORE = -1  # in labels: pixels that count for nothing


class Scores(NamedTuple):
    dice: float
    iou: float
    boundary_f: float
    hd95: float


def dice(mask: Bools, label: Bools) -> float:
    total = np.count_nonzero(mask) + np.count_nonzero(label)
    return 2 * np.count_nonzero(mask & label) / total if total else 1.0


def _boundary(mask: Bools) -> Array:
    """Mask pixels with a background 4-neighbour; the image's border is no boundary."""
    return np.argwhere(mask & ~ndimage.binary_erosion(mask, border_value=1))


def binary_scores(mask: Bools, label: Bools, tolerance: float = 2) -> Scores:
    """Boundary F counts points within `tolerance` pixels. HD95 pools both directions' distances,
    and is the image's diagonal if only one of the two has a boundary."""
    overlap, ours, theirs = dice(mask, label), _boundary(mask), _boundary(label)
    if len(ours) and len(theirs):
        there, back = KDTree(theirs).query(ours)[0], KDTree(ours).query(theirs)[0]
        precision, recall = np.mean(there <= tolerance), np.mean(back <= tolerance)
        boundary_f = 2 * precision * recall / max(precision + recall, 1e-12)
        hd95 = np.percentile(np.concatenate([there, back]), 95)
    else:
        boundary_f, hd95 = (1.0, 0.0) if overlap == 1 else (0.0, np.hypot(*mask.shape))
    return Scores(overlap, overlap / (2 - overlap), float(boundary_f), float(hd95))


def label_scores(predicted: Array, labels: Array, tolerance: float = 2) -> Scores:
    """The mean over the classes that either map holds."""
    known = labels != IGNORE
    classes = np.union1d(predicted[known & (predicted > 0)], labels[labels > 0])
    scores = [binary_scores((predicted == c) & known, labels == c, tolerance) for c in classes]
    return Scores(*np.mean(scores, axis=0).tolist()) if scores else Scores(1.0, 1.0, 1.0, 0.0)


def mean_and_error(values: Sequence[float] | Array) -> tuple[float, float]:
    """The mean and its standard error. For a paired comparison, pass the differences."""
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(np.mean(values)), float(error)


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


def losing_share(dice_changes: Sequence[float] | Array) -> float:
    """The share of images that lose over 2 points."""
    return float(np.mean(np.asarray(dice_changes) < -0.02))

"""Masks of any kind as logits, and labels as contours."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.geometry.closed import OK
from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.pieces import MIN_AREA
from tcrefine.inference.windows import corner_of, split_instances
from tcrefine.io.values.labels import distinct
from tcrefine.refining.limits import check_pieces

FEW_CLASSES = 9  # with the background: the most for one softmax. More are instances.
_HARD_LOGIT = 4.0
_SUREST = 1e-5
_BLUR, _MARGIN = 0.8, 4  # pixels
_CORRECTIONS, _SLOPE = 3, 0.6
_CLEAR = 0.1  # keeps a contour off the centres of pixels that the blur would take


class Classes(NamedTuple):
    """A mask whose labels are numbered in order, from 0 for the background."""

    numbers: Array  # (H, W)
    labels: Array  # the label of each class
    soft_logits: Tensor | None = None  # (1, C, H, W), if the mask was not hard


def hard_logits(index: Array, classes: int) -> Tensor:
    """Logits (1, C, H, W) of a hard mask: a sigmoid's for two classes, and else a softmax's."""
    planes = index == np.arange(classes == 2, classes)[:, None, None]
    logits = torch.from_numpy(np.ascontiguousarray(planes))[None].float()
    return logits.mul_(2).sub_(1).mul_(_HARD_LOGIT / min(len(planes), 2))


def encode_labels(mask: Array) -> Classes:
    values = distinct(mask)
    if values[0] < 0:
        raise ValueError(
            f"mask holds the negative label {values[0]}. Pass it as `ignore`, or relabel it."
        )
    labels = np.union1d(values, np.zeros(1, mask.dtype))
    index = mask != 0 if len(labels) <= 2 else np.searchsorted(labels, mask)
    check_pieces(index)
    return Classes(index, labels if len(labels) > 1 else np.array([0, 1], mask.dtype))


def encode_probabilities(mask: Array) -> Classes:
    """Probabilities (H, W), or (H, W, C) with the background first."""
    low, high = mask.min(), mask.max()
    if not (low >= -1e-3 and high <= 1 + 1e-3):
        found = "holds NaN" if np.isnan(low) else f"runs from {low:.3g} to {high:.3g}"
        raise ValueError(
            f"A float mask is probabilities in [0, 1], but this one {found}. Apply a sigmoid to "
            "logits, and give labels an integer type."
        )
    hard = mask > 0.5 if mask.ndim == 2 else mask.argmax(2).astype(np.int32)
    if ((mask == 0) | (mask == 1)).all():
        return encode_labels(hard)
    classes = 2 if mask.ndim == 2 else mask.shape[2]
    check_pieces(hard)
    values = torch.from_numpy(np.array(mask, np.float32, order="C")).clamp_(_SUREST, 1 - _SUREST)
    logits = values.logit_()[None] if mask.ndim == 2 else values.log_().permute(2, 0, 1)
    return Classes(hard, np.arange(classes).astype(hard.dtype), logits[None])


def _smooth_rings(inside: Bools) -> list[Floats]:
    """Level lines of the blurred mask, at the level where they enclose its number of pixels."""
    field = ndimage.gaussian_filter(inside, _BLUR, output=np.float32) - 0.5
    for _ in range(_CORRECTIONS):
        rings = level_lines(np.where(inside, field.clip(_CLEAR), field.clip(None, -_CLEAR)))
        lacking = np.count_nonzero(inside) - sum(map(signed_area, rings))
        field += _SLOPE * lacking / sum(map(len, rings))
    return rings


def contours_around(numbers: Array) -> list[Contour]:
    """Smooth contours that leave every pixel on its side, for a mask that stays as it is."""
    clusters, class_of = split_instances(numbers.astype(np.int32))
    contours = []
    for cluster, box in enumerate(ndimage.find_objects(clusters), 1):
        rows, columns = (slice(max(side.start - _MARGIN, 0), side.stop + _MARGIN) for side in box)
        for ring in _smooth_rings(clusters[rows, columns] == cluster):
            area, points = signed_area(ring), ring + corner_of((rows, columns))
            status = OK if abs(area) >= MIN_AREA else "too_small"
            contours.append(Contour(points, int(class_of[cluster]), area < 0, np.nan, status))
    return sorted(contours, key=lambda contour: (contour.label, -contour.area))

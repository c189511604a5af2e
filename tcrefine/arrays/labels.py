"""Masks of any kind, as logits."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools
from tcrefine.arrays.limits import check_pieces

VOID = 255  # VOC's "ignore"
_HARD_LOGIT = 4.0
_SUREST = 1e-5


class Classes(NamedTuple):
    """A mask whose labels are numbered in order, from 0 for the background."""

    numbers: Array  # (H, W)
    labels: Array  # the label of each class
    soft_logits: Tensor | None = None  # (1, C, H, W), if the mask was not hard


def distinct(values: Array) -> Array:
    """`np.unique` of an image, from the first value of each run: much faster on flat masks."""
    flat = values.ravel()
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]))


def softness(values: Array) -> float:
    """From 0 where integers (H, W) are plainly labels, to 1 where they are plainly soft grey.

    A label fills flat regions. A grey level lies on a slope, or one small step from the next.
    """
    levels = distinct(values)
    if len(levels) <= 2 or levels[-1] < 64 or min(values.shape) < 2:
        return 0.0
    corner, right, below = values[:-1, :-1], values[:-1, 1:], values[1:, :-1]
    if not 0 <= levels[0] <= levels[-1] < 2**16:
        return 0.0
    flat, seen = (
        np.bincount(part.ravel().astype(np.intp), minlength=int(levels[-1]) + 1)[levels[1:-1]]
        for part in (corner[(corner == right) & (corner == below)], corner)
    )
    sloped = float(np.mean(flat <= 0.2 * seen))
    if len(levels) <= 8:
        return float(sloped == 1 and levels[1] > 20)
    steps = np.abs(corner[corner != right].astype(np.int64) - right[corner != right])
    gentle = len(levels) > 32 and len(steps) > 0 and np.percentile(steps, 90) <= levels[-1] / 16
    return 1.0 if gentle else float(np.clip(2 * sloped - 0.5, 0, 1))


def ignored(labels: Array, ignore: int | None) -> Bools | None:
    """Where `labels` says "ignore". With no others beside it, that is an ordinary label."""
    if ignore is None or labels.dtype == bool:
        return None
    values = distinct(labels).tolist()
    if ignore == VOID and (values[-1] > VOID or VOID - 1 in values):  # instances, counted past it
        return None
    return np.asarray(labels == ignore) if ignore in values and set(values) - {0, ignore} else None


def filled(labels: Array, unknown: Bools | None) -> Array:
    """Give each unknown pixel the nearest known label."""
    if unknown is None:
        return labels
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    return np.asarray(labels[tuple(nearest)])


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

"""Masks with several planes: one for each class, or one for each object."""

import warnings

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.io.values.intensities import full_range
from tcrefine.io.values.labels import distinct, softness


def border(values: Array) -> Array:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def _scores(planes: Array) -> Array:
    """Bool or float planes, from integers that are marks or 8-bit probabilities."""
    if planes.dtype.kind in "bf" and not (planes.min() >= 0 and planes.max() > 1.25):
        return planes
    several = [
        plane for plane in np.moveaxis(planes, 2, 0) if np.count_nonzero(distinct(plane)) > 1
    ]
    if not several:
        return np.asarray(planes > 0)
    if any(softness(plane.astype(np.int64)) > 0.5 for plane in several):
        return full_range(planes)
    raise ValueError(
        "it is a stack of label maps. Save one file for each, or a NIfTI volume. A stack of "
        "objects has one in each plane."
    )


def _numbered(objects: Bools) -> Array:
    """Label n for plane n, from 1. Smaller objects lie on top, so that nested ones all show."""
    labels = np.zeros(objects.shape[:2], np.min_scalar_type(objects.shape[2]))
    areas = np.count_nonzero(objects, axis=(0, 1))
    for plane in np.argsort(-areas, kind="stable"):
        labels[objects[..., plane]] = plane + 1
    if areas.sum() > np.count_nonzero(labels):
        hidden = np.count_nonzero(areas) - np.count_nonzero(distinct(labels))
        warnings.warn(
            "the mask's planes overlap, so the smaller object takes each shared pixel"
            + f", which hides {hidden} of them" * bool(hidden)
            + ". To keep them whole, refine each from a file of its own.",
            stacklevel=2,
        )
    return labels


def from_stack(planes: Array, kind: str) -> Array:
    """Planes (H, W, N) as class scores with the background first, or as labels (H, W)."""
    if not np.isfinite(planes).all():
        raise ValueError("it holds NaN or infinity. Replace them, say with np.nan_to_num.")
    scores = _scores(planes)
    logits = scores.min() < -0.25
    inside = scores > (0 if logits else 0.5)
    if kind == "instances":
        return _numbered(inside)
    exact = np.allclose(scores.sum(2, dtype=np.float32), 1, atol=0.02)
    backdrop = border(inside[..., 0]).mean() > 0.5
    apart = scores.dtype != bool or not inside[inside[..., 0], 1:].any()
    if exact or (backdrop and apart):
        if kind == "auto" and not (exact and backdrop) and np.array_equal(scores, inside):
            raise ValueError(
                "its planes may be classes, with the background first, or objects. Say which "
                "with --mask-kind labels or --mask-kind instances."
            )
        return scores.astype(np.float32)
    if logits:
        raise ValueError(
            "its planes hold logits. Apply a softmax if they are classes, or pass --mask-kind "
            "instances if each is an object."
        )
    return _numbered(inside)

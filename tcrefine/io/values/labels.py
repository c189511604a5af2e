"""Maps of labels."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from tcrefine._types import Array, Bools

IGNORE = -1  # a pixel whose label is unknown
VOID = 255  # VOC's "ignore"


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


def relabelled(labels: Array, table: Mapping[int, int]) -> Array:
    """Labels that the table lacks stay as they are."""
    present = distinct(labels)
    new = np.array([table.get(label, label) for label in present.tolist()], np.int32)
    return np.asarray(new[np.searchsorted(present, labels)])


def undrawn(inside: Bools) -> Bools | None:
    """The slices of a volume that were skipped by whoever drew every nth one, as voxels.

    Single slices then show much the same outline, with nothing between them.
    """
    for axis in (2, 1, 0) if inside.ndim == 3 else ():
        planes = np.moveaxis(inside, axis, 0)
        gaps = np.diff(drawn := np.flatnonzero(planes.any((1, 2))))
        if not len(gaps) or np.mean(gaps > 1) <= 0.75:
            continue
        pairs = zip(planes[drawn[:-1]], planes[drawn[1:]], strict=True)
        if np.median([(a & b).sum() / min(a.sum(), b.sum()) for a, b in pairs]) > 0.5:
            reach, skipped = int(np.median(gaps)), np.zeros(planes.shape, bool)
            skipped[max(drawn[0] - reach + 1, 0) : drawn[-1] + reach] = True
            skipped[drawn] = False
            return np.moveaxis(skipped, 0, axis)
    return None

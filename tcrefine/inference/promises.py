"""Giving a result the shapes that its model promises, with contours that agree."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tcrefine._types import Array, Bools, Floats
from tcrefine.geometry.contours import Contour, level_lines
from tcrefine.geometry.shapes import Shapes, broken_shapes, with_shapes
from tcrefine.inference.instances import with_statuses

BROKEN = "broken_shape"


def _passes(ring: Floats, pixels: Bools) -> bool:
    x, y = np.rint(ring).astype(int).clip(0, np.subtract(pixels.shape[::-1], 1)).T
    return bool(pixels[y, x].any())


def _redrawn(contours: list[Contour], before: Array, after: Array) -> list[Contour]:
    """A slice's contours. Those that pass a changed pixel are traced again on the new labels."""
    changed = before != after
    for label in sorted({*before[changed].tolist(), *after[changed].tolist()} - {0}):
        near = ndimage.maximum_filter((before == label) != (after == label), 3)
        stale = [c for c in contours if c.label == label and _passes(c.points, near)]
        rings = [r for r in level_lines((after == label) - np.float32(0.5)) if _passes(r, near)]
        contours = [c for c in contours if c not in stale] + with_statuses(rings, stale, label)
    return sorted(contours, key=lambda contour: (contour.label, -contour.area))


def promised(
    labels: Array, contours: list[list[Contour]], shapes: Shapes
) -> tuple[Array, list[list[Contour]], dict[int, str]]:
    """Labels, each slice's contours, and how any class still breaks a promise."""
    if not any(shapes):
        return labels, contours, {}
    shaped = with_shapes(labels, shapes)
    broken, planes = broken_shapes(shaped, shapes), np.atleast_3d(labels, shaped)
    redrawn = (_redrawn(own, *(p[:, :, z] for p in planes)) for z, own in enumerate(contours))
    marked = [
        [replace(c, status=BROKEN, energy=np.nan) if c.label in broken else c for c in own]
        for own in redrawn
    ]
    return shaped, marked, broken

"""Giving each level line of a finished mask the status of the curve that drew it."""

import numpy as np
import skimage

from tcrefine._types import Floats
from tcrefine.geometry.band import Layout
from tcrefine.geometry.closed import OK, Curve
from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.pieces import MIN_AREA


def _owners(rings: list[Floats], areas: list[float], layout: Layout) -> list[int]:
    """For each ring, the band that holds most of it, or -1."""
    height, width = layout.mask.shape
    owner = np.full((height + 1, width + 1), -1, np.int32)
    for number, band in enumerate(layout.bands):
        x, y = band.corners.T
        owner[y.clip(0, height), x.clip(0, width)] = number
    found = []
    for ring, area in zip(rings, areas, strict=True):
        x, y = np.rint(ring[:: 1 + len(ring) // 16] + 0.5).astype(int).T
        votes = [
            n
            for n in owner[y, x].tolist()
            if n >= 0 and layout.bands[n].piece.is_hole == (area < 0)
        ]
        found.append(max(votes, key=votes.count, default=-1))
    return found


def contours_of(field: Floats, layout: Layout, curves: list[Curve], label: int) -> list[Contour]:
    """The level lines of `field`, largest first. A band's largest takes its curve's status.

    The layout may lie on another grid over the same image.
    """
    rings = sorted(level_lines(field), key=lambda ring: -abs(signed_area(ring)))
    areas = [signed_area(ring) for ring in rings]
    scale = np.divide(layout.mask.shape, field.shape)[::-1]
    on_grid = [(ring + 0.5) * scale - 0.5 for ring in rings]
    owners = _owners(on_grid, areas, layout)
    shared, taken = np.bincount(np.add(owners, 1).astype(int))[1:] > 1, set()
    contours = []
    for ring, drawn, area, owner in zip(rings, on_grid, areas, owners, strict=True):
        status, energy = "too_small" if abs(area) * scale.prod() < MIN_AREA else "fragment", np.nan
        if owner >= 0 and owner not in taken:
            taken.add(owner)
            band, status = layout.bands[owner], curves[owner].status
            if status == OK and shared[owner]:
                wall = np.argwhere(band.wall)[:, ::-1] + band.piece.origin
                some = wall[:: 1 + len(wall) // 200]
                status = OK if skimage.measure.points_in_poly(some, drawn).all() else "fragment"
            energy = curves[owner].energy if status == OK else np.nan
        contours.append(Contour(ring, label, area < 0, energy, status))
    return contours

"""Contours: the level lines of a finished mask, each with the status of the curve that drew it.

A level line is closed, never crosses itself or another, and always agrees with the mask.
"""

from dataclasses import dataclass
from typing import cast

import contourpy
import numpy as np
from skimage.measure import points_in_poly

from tcrefine._compile import kernel
from tcrefine._types import Floats
from tcrefine.geometry.band import Layout
from tcrefine.geometry.closed import OK, Curve
from tcrefine.geometry.pieces import MIN_AREA

_CLEARANCE = 1e-2  # keeps lines off pixel centres, where two could touch


@dataclass(eq=False)
class Contour:
    """One closed curve.

    Attributes:
        points: (N, 2) as (x, y), with pixel centres at integers. The last point repeats the
            first. The shoelace area is positive, or negative for a hole.
        label: The class that it bounds.
        is_hole: Whether that class lies outside it.
        energy: The geodesic's energy; NaN unless the status is "ok".
        status: "ok", or why this is the input's outline instead of a geodesic.
    """

    points: Floats
    label: int
    is_hole: bool
    energy: float
    status: str


def signed_area(ring: Floats) -> float:
    return float(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]) / 2


@kernel
def _framed_field(field: Floats) -> Floats:
    """Add a frame of mirrored values, which puts a line exactly on the image's border."""
    height, width = field.shape
    values = np.empty((height + 2, width + 2))
    for y in range(height + 2):
        for x in range(width + 2):
            value = field[min(max(y - 1, 0), height - 1), min(max(x - 1, 0), width - 1)]
            inside = value > 0 and 0 < y <= height and 0 < x <= width
            # The nudge joins pieces across corners.
            values[y, x] = max(abs(value), _CLEARANCE) * (1 + 1e-6 if inside else -1.0)
    return values


def level_lines(field: Floats) -> list[Floats]:
    """Closed rings where `field` (H, W) changes sign, with the positive side inside."""
    above = field > 0
    rows, columns = np.flatnonzero(above.any(1)), np.flatnonzero(above.any(0))
    if len(rows) == 0:
        return []
    top, left = max(rows[0] - 1, 0), max(columns[0] - 1, 0)
    box = np.s_[top : rows[-1] + 2, left : columns[-1] + 2]
    values = _framed_field(np.ascontiguousarray(field[box], np.float32))
    lines = contourpy.contour_generator(z=values, line_type="Separate").lines(0.0)
    return [cast(Floats, ring) + np.array([left - 1, top - 1]) for ring in lines]


def _owners(rings: list[Floats], areas: list[float], layout: Layout) -> list[int]:
    """For each ring, the band that holds most of it, or -1."""
    height, width = layout.mask.shape
    owner = np.full((height + 1, width + 1), -1, np.int32)
    for number, band in enumerate(layout.bands):
        x, y = np.clip(band.corners, 0, (width, height)).T
        owner[y, x] = number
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
    """The level lines of `field`, largest first. A band's largest takes its curve's status."""
    rings = sorted(level_lines(field), key=lambda ring: -abs(signed_area(ring)))
    areas = [signed_area(ring) for ring in rings]
    owners = _owners(rings, areas, layout)
    shared, taken = np.bincount(np.add(owners, 1).astype(int))[1:] > 1, set()
    contours = []
    for ring, area, owner in zip(rings, areas, owners, strict=True):
        status, energy = "too_small" if abs(area) < MIN_AREA else "fragment", np.nan
        if owner >= 0 and owner not in taken:
            taken.add(owner)
            band, status = layout.bands[owner], curves[owner].status
            if status == OK and shared[owner]:
                wall = np.argwhere(band.wall)[:, ::-1] + band.piece.origin
                some = wall[:: 1 + len(wall) // 200]
                status = OK if points_in_poly(some, ring).all() else "fragment"
            energy = curves[owner].energy if status == OK else np.nan
        contours.append(Contour(ring, label, area < 0, energy, status))
    return contours

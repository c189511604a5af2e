"""Contours: the level lines of a finished mask.

A level line is closed, never crosses itself or another, and always agrees with the mask.
"""

from dataclasses import dataclass
from typing import cast

import contourpy
import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Floats
from tcrefine.geometry.perimeter import smooth_length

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
        confidence: From `TCSegmenter.predict`, how far to trust it, from 0 to 1; otherwise NaN.
        slice: In a volume, the number of its slice along `Prediction.slice_axis`; otherwise None.
    """

    points: Floats
    label: int
    is_hole: bool
    energy: float
    status: str
    confidence: float = np.nan
    slice: int | None = None

    @property
    def area(self) -> float:
        """What it encloses, in square pixels. A hole's area is positive too."""
        return abs(signed_area(self.points))

    @property
    def perimeter(self) -> float:
        """Its length in pixels, without the pixels' staircase."""
        return smooth_length(self.points)

    @property
    def centroid(self) -> tuple[float, float]:
        """The centre (x, y) of what it encloses."""
        ring = self.points - self.points[0]
        cross = ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]
        x, y = (self.points[0] + cross @ (ring[:-1] + ring[1:]) / (3 * cross.sum())).tolist()
        return x, y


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

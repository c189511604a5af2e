"""Each piece's outline, and the share of the image that is nearer to it than to any other.

Nodes are pixel *corners*: node (x, y) is the point (x - ½, y - ½). True edges lie between pixels,
and a wall through pixel centres then leaves a way round even a limb one pixel thin.
"""

import math
from typing import NamedTuple

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.pieces import Piece

_UNCLAIMED = np.iinfo(np.int64).max
_OFFSETS = np.arange(-4, 4) + 0.5
_MOMENT = _OFFSETS * np.exp(-(_OFFSETS**2 + _OFFSETS[:, None] ** 2) / 8)
_MOMENT /= _MOMENT[:, 4:].sum()


class Outline(NamedTuple):
    corners: Ints  # (M, 2), on the piece's crop
    outward: Floats  # (M, 2), smoothed normals: of length 1 on a straight edge, less on a spike


@kernel
def _outline(region: Bools, moment: Floats) -> tuple[Ints, Floats]:
    height, width = region.shape
    corners, count = np.empty((height * width, 2), np.int32), 0
    for y in range(1, height):
        for x in range(1, width):
            if (region[y - 1, x - 1] + region[y - 1, x] + region[y, x - 1] + region[y, x]) & 3:
                corners[count, 0], corners[count, 1] = x, y
                count += 1
    outward = np.zeros((count, 2))
    for n in range(count):
        x, y = corners[n, 0] - 4, corners[n, 1] - 4
        dx, dy = 0.0, 0.0
        for i in range(max(0, -y), min(8, height - y)):
            for j in range(max(0, -x), min(8, width - x)):
                dx -= region[y + i, x + j] * moment[i, j]
                dy -= region[y + i, x + j] * moment[j, i]
        outward[n, 0], outward[n, 1] = dx, dy
    return corners[:count].copy(), outward


def outline_of(region: Bools) -> Outline:
    return Outline(*_outline(region, _MOMENT))


class Share(NamedTuple):
    """The ground round one outline, on its piece's crop."""

    nodes: Ints  # (N, 2): those of its band
    nearest: Ints  # to each of them, the number of a corner
    near: Bools  # (h + 1, w + 1): all within the band's width, even if another outline is nearer


@kernel
def _claim(claims: Ints, near: Bools, corners: Ints, place: Ints, reach: int, limit: int) -> None:
    """Keep at each node the least (squared distance << 32 | corner's number) within reach.

    `place` is the crop's (x, y) on `claims`, and the first corner's number. A corner can be nearest
    only on its own side of each corner beside it, which leaves it a thin strip to visit.
    """
    x0, y0, first = place
    on = np.zeros_like(near)
    for n in range(len(corners)):
        on[corners[n, 1], corners[n, 0]] = True
    for n in range(len(corners)):
        x, y = corners[n, 0], corners[n, 1]
        least = 0 if on[y, x - 1] else max(-reach, -x - x0)
        most = 0 if on[y, x + 1] else min(reach, claims.shape[1] - 1 - x - x0)
        top = 0 if on[y - 1, x] else max(-reach, -y - y0)
        bottom = 0 if on[y + 1, x] else min(reach, claims.shape[0] - 1 - y - y0)
        for dy in range(top, bottom + 1):
            left, right = least, most
            for side in (-1, 1):
                left = max(left, side * dy - 1) if on[y + side, x - 1] else left
                right = min(right, 1 - side * dy) if on[y + side, x + 1] else right
            for dx in range(left, right + 1):
                squared, at = dx * dx + dy * dy, (y + y0 + dy, x + x0 + dx)
                claims[at] = min(claims[at], (squared << 32) + first + n)
                if squared <= limit:
                    near[y + dy, x + dx] = True


@kernel
def _own_nodes(claims: Ints, near: Bools, place: Ints, count: int) -> tuple[Ints, Ints]:
    x0, y0, first = place
    most, found = np.count_nonzero(near), 0
    nodes, nearest = np.empty((most, 2), np.int32), np.empty(most, np.int32)
    for y in range(near.shape[0]):
        for x in range(near.shape[1]):
            corner = (claims[y + y0, x + x0] & 0xFFFFFFFF) - first if near[y, x] else -1
            if 0 <= corner < count:
                nodes[found, 0], nodes[found, 1], nearest[found] = x, y, corner
                found += 1
    return nodes[:found], nearest[:found]


def share_out(pieces: list[Piece], outlines: list[Outline]) -> list[Share]:
    """A node belongs to the nearest outline alone, so no two curves can cross."""
    if not pieces:
        return []
    origins = np.array([piece.origin for piece in pieces])
    ends = origins + [piece.region.shape[::-1] for piece in pieces] + 1
    origins, ends = origins - origins.min(0), ends - origins.min(0)
    claims = np.full(ends.max(0)[::-1], _UNCLAIMED)
    firsts = np.cumsum([0] + [len(outline.corners) for outline in outlines])[:-1]
    widest = max(piece.band_width for piece in pieces)
    places = np.ascontiguousarray(np.column_stack([origins, firsts]))
    nears = [np.zeros((p.region.shape[0] + 1, p.region.shape[1] + 1), bool) for p in pieces]
    for piece, outline, near, place in zip(pieces, outlines, nears, places, strict=True):
        reach = math.floor(min(widest, 4 * piece.band_width))
        _claim(claims, near, outline.corners, place, reach, math.floor(piece.band_width**2))
    return [
        Share(*_own_nodes(claims, near, place, len(outline.corners)), near)
        for outline, near, place in zip(outlines, nears, places, strict=True)
    ]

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


@kernel
def _claim(claims: Ints, corners: Ints, first: int, reach: int) -> None:
    """Keep at each node the least (squared distance << 32 | corner's number) within reach."""
    for n in range(len(corners)):
        cx, cy = corners[n, 0], corners[n, 1]
        left, right = max(cx - reach, 0), min(cx + reach + 1, claims.shape[1])
        for y in range(max(cy - reach, 0), min(cy + reach + 1, claims.shape[0])):
            base, row = ((y - cy) ** 2 << 32) + first + n, claims[y, left:right]
            for i in range(len(row)):
                row[i] = min(row[i], base + ((left + i - cx) ** 2 << 32))


@kernel
def _own_nodes(claims: Ints, first: int, count: int, width: float) -> tuple[Ints, Ints]:
    nodes, nearest, found = np.empty((claims.size, 2), np.int32), np.empty(claims.size, np.int32), 0
    limit = (np.int64(width * width) + 1) << 32
    for y in range(claims.shape[0]):
        for x in range(claims.shape[1]):
            if claims[y, x] < limit and 0 <= (claims[y, x] & 0xFFFFFFFF) - first < count:
                nodes[found, 0], nodes[found, 1] = x, y
                nearest[found] = (claims[y, x] & 0xFFFFFFFF) - first
                found += 1
    return nodes[:found].copy(), nearest[:found].copy()


def share_out(pieces: list[Piece], outlines: list[Outline]) -> list[tuple[Ints, Ints]]:
    """For each piece, its band's nodes (N, 2) on its crop, and the corner nearest to each.

    A node belongs to the nearest outline alone, so no curve can cross or swallow a neighbour.
    """
    if not pieces:
        return []
    origins = np.array([piece.origin for piece in pieces])
    ends = origins + [piece.region.shape[::-1] for piece in pieces] + 1
    origins, ends = origins - origins.min(0), ends - origins.min(0)
    claims = np.full(ends.max(0)[::-1], _UNCLAIMED)
    firsts = np.cumsum([0] + [len(outline.corners) for outline in outlines])[:-1]
    widest = max(piece.band_width for piece in pieces)
    for piece, outline, origin, first in zip(pieces, outlines, origins, firsts, strict=True):
        reach = math.floor(min(widest, 4 * piece.band_width))
        _claim(claims, outline.corners + origin, first, reach)
    return [
        _own_nodes(claims[y0:y1, x0:x1], first, len(outline.corners), piece.band_width)
        for piece, outline, (x0, y0), (x1, y1), first in zip(
            pieces, outlines, origins, ends, firsts, strict=True
        )
    ]

"""A mask's pieces and holes. Pieces join across corners; holes do not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcrefine._types import Bools
from tcrefine.geometry.runs import find_runs, measure_parts, paint

# How far a curve may run beyond the image, so that an object on the border keeps square corners.
PADDING = 4
# Smaller pieces are passed through: a curve would only shrink them.
MIN_AREA = 16


class Piece(NamedTuple):
    """One piece or hole, filled in, on a crop that has room for its band."""

    region: Bools
    origin: tuple[int, int]  # (x, y) of the crop's first pixel; negative in the padding
    is_hole: bool
    band_width: float


def crop(planes: np.ndarray, piece: Piece, *, repeat_border: bool = False) -> np.ndarray:
    """The part of an image-sized array (H, W, ...) under a piece's crop."""
    (x, y), (height, width) = piece.origin, piece.region.shape
    part = planes[max(y, 0) : y + height, max(x, 0) : x + width]
    top, left = max(-y, 0), max(-x, 0)
    if not repeat_border:
        whole = np.zeros((height, width, *planes.shape[2:]), planes.dtype)
        whole[top : top + part.shape[0], left : left + part.shape[1]] = part
        return whole
    margins = [(top, height - top - part.shape[0]), (left, width - left - part.shape[1])]
    return np.pad(part, margins + [(0, 0)] * (planes.ndim - 2), mode="edge")


def paste(cells: Bools, piece: Piece, shape: tuple[int, ...]) -> Bools:
    """The inverse of `crop`: an image-sized array with a piece's `cells` in place."""
    (x, y), whole = np.add(piece.origin, PADDING), np.zeros(np.add(shape, 2 * PADDING), bool)
    whole[y : y + cells.shape[0], x : x + cells.shape[1]] = cells
    return whole[PADDING:-PADDING, PADDING:-PADDING]


def largest_piece(mask: Bools) -> Bools:
    """The largest piece alone, with its holes filled."""
    runs, largest = find_runs(np.ascontiguousarray(mask)), np.zeros(mask.shape, bool)
    parts, areas = measure_parts(runs).T[:2]
    if len(parts):
        paint(runs, parts[(areas * runs.inside[parts]).argmax()], largest, 0, 0, True)
    return largest


def find_pieces(mask: Bools, band_width: Callable[[int], float]) -> tuple[list[Piece], Bools]:
    """The pieces and holes that get a curve, and the pixels of those that are too small for one.

    `band_width` maps a piece's area to the width of its band.
    """
    pieces: list[Piece] = []
    runs, specks = find_runs(np.ascontiguousarray(mask)), np.zeros(mask.shape, bool)
    rows, columns = (side + PADDING for side in mask.shape)
    for part, area, top, bottom, left, right in measure_parts(runs).tolist():
        if area < MIN_AREA:
            paint(runs, part, specks, 0, 0, False)
            continue
        width = band_width(area)
        room = math.ceil(width) + 2
        x, y = max(left - room, -PADDING), max(top - room, -PADDING)
        region = np.zeros((min(bottom + room, rows) - y, min(right + room, columns) - x), bool)
        paint(runs, part, region, x, y, True)
        pieces.append(Piece(region, (x, y), not runs.inside[part], width))
    return pieces, specks

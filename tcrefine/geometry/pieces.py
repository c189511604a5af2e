"""A mask's pieces and holes. Pieces join across corners; holes do not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tcrefine._compile import kernel
from tcrefine._types import Bools, Ints
from tcrefine.geometry.grids import framed

# How far a curve may run beyond the image, so that an object on the border keeps square corners.
PADDING = 4
# Smaller pieces are passed through: a curve would only shrink them.
MIN_AREA = 16
_EIGHT = np.ones((3, 3), bool)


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
    margins = [(top, height - top - part.shape[0]), (left, width - left - part.shape[1])]
    margins += [(0, 0)] * (planes.ndim - 2)
    return np.pad(part, margins, mode="edge" if repeat_border else "constant")  # type: ignore[call-overload]


def paste(cells: Bools, piece: Piece, shape: tuple[int, ...]) -> Bools:
    """The inverse of `crop`: an image-sized array with a piece's `cells` in place."""
    (x, y), whole = np.add(piece.origin, PADDING), np.zeros(np.add(shape, 2 * PADDING), bool)
    whole[y : y + cells.shape[0], x : x + cells.shape[1]] = cells
    return whole[PADDING:-PADDING, PADDING:-PADDING]


def _filled(region: Bools, is_hole: bool) -> Bools:
    around, _ = ndimage.label(~framed(region), _EIGHT if is_hole else None)
    return np.asarray(around[1:-1, 1:-1] != 1)


def _labelled(mask: Bools) -> tuple[Ints, Ints]:
    """Labels of the pieces, and of the background's parts, of which part 1 is the outside."""
    return ndimage.label(mask, _EIGHT)[0], ndimage.label(~framed(mask))[0][1:-1, 1:-1]


def count_pieces(mask: Bools) -> int:
    """The number of pieces and holes together."""
    pieces, background = _labelled(mask)
    return int(pieces.max()) + max(int(background.max()) - 1, 0)


def largest_piece(mask: Bools) -> Bools:
    """The largest piece alone, with its holes filled."""
    labels, count = ndimage.label(mask, _EIGHT)
    if count == 0:
        return mask
    return _filled(labels == 1 + np.bincount(labels.ravel())[1:].argmax(), False)


def find_pieces(mask: Bools, band_width: Callable[[int], float]) -> tuple[list[Piece], Bools]:
    """The pieces and holes that get a curve, and the pixels of those that are too small for one.

    `band_width` maps a piece's area to the width of its band.
    """
    pieces: list[Piece] = []
    specks = np.zeros_like(mask)
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if len(rows) == 0:
        return pieces, specks
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    foreground, background = _labelled(mask[box])
    has_holes = background.max() > 1

    for labels, is_hole in [(foreground, False), (background, True)][: 1 + has_holes]:
        for number, (ys, xs) in list(enumerate(_boxes(labels), 1))[is_hole:]:
            region = labels[ys, xs] == number
            area = int(np.count_nonzero(region))
            if area < MIN_AREA:
                specks[box][ys, xs] |= region
                continue
            width = band_width(area)
            room = math.ceil(width) + 2
            starts = (int(rows[0]) + ys.start, int(columns[0]) + xs.start)
            margins = [
                (min(room, start + PADDING), min(room, side - start - size + PADDING))
                for start, size, side in zip(starts, region.shape, mask.shape, strict=True)
            ]
            region = framed(
                _filled(region, is_hole) if has_holes else region, *margins[0], *margins[1]
            )
            origin = (starts[1] - margins[1][0], starts[0] - margins[0][0])
            pieces.append(Piece(region, origin, is_hole, width))
    return pieces, specks


@kernel
def _extents(labels: Ints, count: int) -> Ints:
    """Rows (top, bottom, left, right) for labels 0 to `count`, read from the ends of runs."""
    height, width = labels.shape
    found = np.zeros((count + 1, 4), np.intp)
    found[:, 0], found[:, 2] = height, width
    for y in range(height):
        start = 0
        for x in range(1, width + 1):
            if x == width or labels[y, x] != labels[y, start]:
                box = found[labels[y, start]]
                box[0], box[1] = min(box[0], y), y + 1
                box[2], box[3] = min(box[2], start), max(box[3], x)
                start = x
    return found


def _boxes(labels: Ints) -> list[tuple[slice, slice]]:
    """`ndimage.find_objects`, several times faster. An absent label's box is empty."""
    extents = _extents(np.ascontiguousarray(labels), int(labels.max()))[1:].tolist()
    return [np.s_[top:bottom, left:right] for top, bottom, left, right in extents]

"""Overlapping tiles over an image of any size, and the weights that blend them."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

_OVERLAP = 0.125  # of a tile, at least
_STRETCH = 1.15  # how far a tile may grow to spare one; training zooms by more


class Tile(NamedTuple):
    rows: slice
    columns: slice
    weights: Tensor  # (h, w); at each pixel, those of all tiles add up to 1


def _spans(length: int, side: int, overlap: float) -> list[tuple[slice, Tensor]]:
    if length <= _STRETCH * side:
        return [(slice(0, length), torch.ones(length))]
    shared = overlap * side
    count = math.ceil((length - shared) / (_STRETCH * side - shared))
    side = max(side, math.ceil((length - shared) / count + shared))
    starts = [round(n * (length - side) / (count - 1)) for n in range(count)]
    at = torch.arange(side) + 0.5
    # A network is least sure at a tile's border, so the weight is all but 0 there.
    ramp, total = (at.minimum(side - at) / shared).clamp_max(2).square(), torch.zeros(length)
    for start in starts:
        total[start : start + side] += ramp
    return [(slice(s, s + side), ramp / total[s : s + side]) for s in starts]


def tiles(
    shape: tuple[int, ...], tile: tuple[int, int], overlap: float = _OVERLAP
) -> Iterator[Tile]:
    """Tiles of about this shape; smaller only where the image is."""
    spans = (_spans(length, side, overlap) for length, side in zip(shape, tile, strict=True))
    for (rows, down), (columns, across) in product(*spans):
        yield Tile(rows, columns, down[:, None] * across)


def padding_for(shape: tuple[int, ...], tile: tuple[int, int]) -> tuple[int, int]:
    """The rows and columns that bring a small image to a tile's scale."""
    rows, columns = (
        side - n if n * _STRETCH < side else 0 for n, side in zip(shape, tile, strict=True)
    )
    return rows, columns

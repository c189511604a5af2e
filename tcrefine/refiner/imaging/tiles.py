"""Overlapping tiles over an image of any size, and the weights that blend them."""

import math
from collections.abc import Iterator, Sequence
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


def _starts_at_scale(length: int, side: int, shared: float) -> list[int]:
    if length <= _STRETCH * side:
        return [0]
    count = math.ceil((length - shared) / (_STRETCH * side - shared))
    side = max(side, math.ceil((length - shared) / count + shared))
    return [round(n * (length - side) / (count - 1)) for n in range(count)]


def _starts_for_least_work(length: int, side: int, shared: float) -> list[int]:
    count = max(math.ceil((length - shared) / (side - shared)), 1)
    return [2 * int(max(length - shared, 0) // (2 * count)) * n for n in range(count)]


def _spans(length: int, starts: list[int], shared: float) -> list[tuple[slice, Tensor]]:
    """Equal spans, of which the last ends with the axis, and their weights."""
    side = length - starts[-1]
    at = torch.arange(side, dtype=torch.float32) + 0.5
    # A network is least sure at a tile's border, so the weight is all but 0 there.
    ramp, total = (at.minimum(side - at) / shared).clamp_max(2).square(), at.new_zeros(length)
    for start in starts:
        total[start : start + side] += ramp
    return [(slice(s, s + side), ramp / total[s : s + side]) for s in starts]


def even_spans(length: int, side: int, overlap: float) -> list[tuple[slice, Tensor]]:
    """Spans of just that `side` along a longer axis, which share at least `overlap` of it."""
    count = math.ceil((length - side) / ((1 - overlap) * side)) + 1
    starts = [round(n * (length - side) / max(count - 1, 1)) for n in range(count)]
    return _spans(length, starts, side / 4)


def tiles(
    shape: Sequence[int], tile: tuple[int, int], overlap: int | None = None
) -> Iterator[Tile]:
    """Tiles of one shape, which is about that of `tile` unless the image is smaller.

    Given an `overlap` in pixels, they are instead as small as that allows and start at even pixels.
    That suits layers which do not resize what they see.
    """
    place = _starts_at_scale if overlap is None else _starts_for_least_work
    spans = (
        _spans(length, place(length, side, shared := overlap or _OVERLAP * side), shared)
        for length, side in zip(shape, tile, strict=True)
    )
    for (rows, down), (columns, across) in product(*spans):
        yield Tile(rows, columns, down[:, None] * across)


def padded_to(planes: Tensor, tile: tuple[int, int]) -> Tensor:
    """Planes (..., H, W) that are too small for a tile's scale, mirrored as training views are."""
    for axis, side in zip((-2, -1), tile, strict=True):
        if planes.shape[axis] * _STRETCH < side:
            while planes.shape[axis] < side:
                planes = torch.cat([planes, planes.flip(axis)], axis)
            planes = planes.narrow(axis, 0, side)
    return planes

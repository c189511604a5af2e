"""Correcting a large image at full resolution, on overlapping tiles along its contours."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

# From logits (N, 1, H, W) and images (N, 3, H, W) to logits, and perhaps terms (N, 5, H/2, W/2).
Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]

_SIDE, _OVERLAP = 384, 32  # pixels
_AT_ONCE = 32  # tiles, on an accelerator; a CPU's cache holds only one


class _Span(NamedTuple):
    """A tile's extent along one axis."""

    pixels: slice
    halves: slice  # the same at half resolution
    weights: Tensor  # at each pixel, those of all spans add up to 1


def _spans(length: int, side: int, like: Tensor) -> list[_Span]:
    """Equal spans that start at even pixels, and fade into each other where they overlap."""
    count = max(math.ceil((length - _OVERLAP) / (side - _OVERLAP)), 1)
    step = 2 * (max(length - _OVERLAP, 0) // (2 * count))
    size = length - step * (count - 1)
    at = torch.arange(size, device=like.device).to(like.dtype) + 0.5
    ramp = (at.minimum(size - at) / _OVERLAP).clamp_max(1).square()
    starts, total = [step * n for n in range(count)], like.new_zeros(length)
    for start in starts:
        total[start : start + size] += ramp
    return [
        _Span(slice(s, s + size), slice(s // 2, (s + size + 1) // 2), ramp / total[s : s + size])
        for s in starts
    ]


def correct_along_contours(
    correct: Corrector, logits: Tensor, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Run `correct` on the tiles in which the logits change sign, and blend the results in."""
    side = _SIDE**2 // min(_SIDE, *logits.shape[2:])  # a narrow image's tiles keep their area
    grid = list(product(*(_spans(length, side, logits) for length in logits.shape[2:])))
    parts = (logits.detach()[:, 0, y.pixels, x.pixels] for y, x in grid)
    crossed = torch.stack([(part.amin((1, 2)) <= 0) & (part.amax((1, 2)) > 0) for part in parts])
    tiles = [(number, *grid[place]) for place, number in crossed.cpu().nonzero().tolist()]

    corrected, terms = logits.clone(), None
    at_once = 1 if logits.is_cpu else _AT_ONCE
    for run in (tiles[first : first + at_once] for first in range(0, len(tiles), at_once)):
        before, picture = (
            torch.stack([whole[n, :, y.pixels, x.pixels] for n, y, x in run])
            for whole in (logits, image)
        )
        after, found = correct(before, picture)
        if terms is None and found is not None:
            halves = [(length + 1) // 2 for length in logits.shape[2:]]
            terms = found.new_zeros(len(logits), found.shape[1], *halves)
        for tile, (n, y, x) in enumerate(run):
            weights = y.weights[:, None] * x.weights
            corrected[n, :, y.pixels, x.pixels] += weights * (after[tile] - before[tile])
            if terms is not None and found is not None:
                terms[n, :, y.halves, x.halves] += weights[::2, ::2] * found[tile]
    return corrected, terms

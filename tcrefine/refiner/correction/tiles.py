"""Correcting a large image at full resolution, on overlapping tiles along its contours."""

from collections.abc import Callable

import torch
from torch import Tensor

from tcrefine.refiner.imaging.tiles import tiles

# From logits (N, 1, H, W) and images (N, 3, H, W) to logits, and perhaps terms (N, 5, H/2, W/2).
Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]

_SIDE, _OVERLAP = 384, 32  # pixels
_AT_ONCE = 32  # tiles, on an accelerator; a CPU's cache holds only one


def correct_along_contours(
    correct: Corrector, logits: Tensor, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Run `correct` on the tiles in which the logits change sign, and blend the results in."""
    side = _SIDE**2 // min(_SIDE, *logits.shape[2:])  # a narrow image's tiles keep their area
    grid = list(tiles(logits.shape[2:], (side, side), _OVERLAP))
    parts = (logits.detach()[:, 0, y, x] for y, x, _ in grid)
    crossed = torch.stack([(part.amin((1, 2)) <= 0) & (part.amax((1, 2)) > 0) for part in parts])
    chosen = [(number, *grid[place]) for place, number in crossed.cpu().nonzero().tolist()]

    corrected, terms = logits.clone(), None
    at_once = 1 if logits.is_cpu else _AT_ONCE
    for run in (chosen[first : first + at_once] for first in range(0, len(chosen), at_once)):
        before, picture = (
            torch.stack([whole[n, :, y, x] for n, y, x, _ in run]) for whole in (logits, image)
        )
        after, found = correct(before, picture)
        if terms is None and found is not None:
            halves = [(length + 1) // 2 for length in logits.shape[2:]]
            terms = found.new_zeros(len(logits), found.shape[1], *halves)
        for tile, (n, y, x, weights) in enumerate(run):
            weights = weights.to(logits)
            corrected[n, :, y, x] += weights * (after[tile] - before[tile])
            if terms is not None and found is not None:
                rows, columns = (slice(s.start // 2, (s.stop + 1) // 2) for s in (y, x))
                terms[n, :, rows, columns] += weights[::2, ::2] * found[tile]
    return corrected, terms

"""Correcting the logits before any geometry is read from them: most errors are whole parts."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.costs.evidence import (
    ColourEvidence,
    colour_bins,
    likelihood_ratios,
    opponent_colours,
    place_pixels,
)

# Larger images are corrected at this many pixels, the scale at which the head was fitted.
_WORKING_AREA = 200_000
_SURE, _SURE_AFTER = 2.0, 5.0  # logits, before and after the correction

Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


def blur(planes: Tensor) -> Tensor:
    """A binomial blur of σ = 1 over (B, 1, H, W)."""
    planes = F.pad(planes, (2, 2, 2, 2), mode="replicate")
    for _ in range(4):
        planes = planes[..., 1:] + planes[..., :-1]
        planes = planes[..., 1:, :] + planes[..., :-1, :]
    return planes / 256


def _agreed(first: Tensor, second: Tensor) -> Tensor:
    """The one nearer zero if their signs agree, and else zero."""
    return torch.minimum(first, second).relu() - (-torch.maximum(first, second)).relu()


class ColourCorrection(nn.Module):
    """The correction that needs no training: the logits plus one round of colour evidence."""

    def __init__(self) -> None:
        super().__init__()
        self.evidence = ColourEvidence()
        self.weights = nn.Parameter(torch.tensor([0.4, 1.2]))

    def forward(self, logits: Tensor, image: Tensor) -> tuple[Tensor, None]:
        with torch.autocast(logits.device.type, enabled=False):
            places, belief = place_pixels(opponent_colours(image)), (logits / 2).sigmoid()
            nearby, table = self.evidence(belief, places)
            whole = table.index_select(0, places.bins).view_as(nearby)
            own, colour = self.weights.to(logits.dtype)
            # Mass alone would erase a small object on a blank image.
            return own * logits + colour * blur(_agreed(nearby.clamp(-4, 4), 3 * whole)), None


def vouched_for(given: Tensor, corrected: Tensor, *, doubt_faint: bool) -> Tensor:
    """The pixels of (N, H, W) that keep their piece or hole; most pieces with none are wrong.

    Either the correction is sure of them, or the input agreed. With `doubt_faint` it must also have
    been sure, by its own standard.
    """
    agreed = (given > 0) == (corrected > 0)
    if doubt_faint:
        agreed &= given.abs() >= (given.amax((1, 2), keepdim=True) / 4).clamp_max(_SURE)
    return agreed | (corrected.abs() >= _SURE_AFTER)


def thin_parts(mask: Tensor) -> Tensor:
    """The pixels of a mask (H, W) that lie in no 5 x 5 square of their own side."""
    height, width = mask.shape
    # Two buffers take turns: on a large image, fresh memory costs more than the logic.
    spread, spare = mask.new_zeros(2, 2, height + 8, width + 8, dtype=torch.uint8)
    spread[0, 4:-4, 4:-4], spread[1, 4:-4, 4:-4] = mask, ~mask
    for combine in (torch.bitwise_and, torch.bitwise_or):
        for step in (1, 1, 2):
            combine(spread[:, step:], spread[:, :-step], out=spare[:, :-step])
            combine(spare[..., step:], spare[..., :-step], out=spread[..., :-step])
    return (spread[0, :height, :width] | spread[1, :height, :width]) == 0


@torch.no_grad()
def _fine_detail(logits: Tensor, image: Tensor, small: tuple[Tensor, Tensor]) -> Tensor:
    """The flat indices of specks, thin limbs and gaps that are sure and fit the colours."""
    thin = thin_parts(logits[0, 0] > 0).view(-1).nonzero()[:, 0]
    thin = thin[logits.view(-1)[thin].abs() >= _SURE]
    if len(thin) == 0:
        return thin
    with torch.autocast(logits.device.type, enabled=False):
        bins = colour_bins(opponent_colours(small[1]))
        table = likelihood_ratios((small[0] > 0).view(-1), bins)
        own = colour_bins(opponent_colours(image.flatten(2)[:, :, None, thin]))
    return thin[table[own] * logits.view(-1)[thin].sign() > -0.5]


def correct_at_any_size(
    correct: Corrector, logits: Tensor, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Run `correct` on logits (1, 1, H, W) and an image (1, 3, H, W), sparing their fine detail.

    Large ones are corrected on a small copy, and keep their own logits where its decision stands.
    """
    shape, before, picture = logits.shape[-2:], logits, image
    scale = math.sqrt(_WORKING_AREA / shape.numel())
    if scale < 1:
        small = [max(1, round(n * scale)) for n in shape]
        before, picture = (
            F.interpolate(t, small, mode="bilinear", antialias=True) for t in (logits, image)
        )
    after, terms = correct(before, picture)
    if scale < 1:
        changed = F.max_pool2d(((before > 0) != (after > 0)).to(after.dtype), 5, 1, 2)
        after, changed = (F.interpolate(t, shape, mode="bilinear") for t in (after, changed))
        after = torch.lerp(logits, after, changed)
    low, high = torch.aminmax(logits.detach())
    if low >= _SURE or high <= -_SURE:  # a mask that is surely empty or full has nothing to mend
        return logits + 0 * after, terms  # DDP still needs the correction's gradients
    kept = _fine_detail(logits, image, (before, picture))
    if len(kept):
        after = after.reshape(-1).index_copy(0, kept, logits.view(-1)[kept]).view_as(logits)
    return after, terms

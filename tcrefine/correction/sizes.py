"""Running a correction on an image of any size."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.imaging.evidence import (
    colour_bins,
    likelihood_ratios,
    opponent_colours,
)
from tcrefine.imaging.filters import thin_parts

# Larger images are corrected at this many pixels, the scale at which the head was fitted.
_WORKING_AREA = 200_000
_SURE = 2.0  # a logit

Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


@torch.no_grad()
def _fine_detail(logits: Tensor, image: Tensor, small: tuple[Tensor, Tensor]) -> Tensor:
    """The flat indices of specks, thin limbs and gaps that are sure and fit the colours."""
    thin = thin_parts(logits[0, 0] > 0).view(-1).nonzero()[:, 0]
    thin = thin[logits.view(-1)[thin].abs() >= _SURE]
    if len(thin) == 0:
        return thin
    with torch.autocast(logits.device.type, enabled=False):
        bins = colour_bins(opponent_colours(small[1]))
        table = likelihood_ratios(small[0] > 0, bins)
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

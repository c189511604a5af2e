"""Correcting the logits before any geometry is read from them: most errors are whole parts."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.costs.evidence import ColourEvidence, opponent_colours, place_pixels

# Larger images are corrected at this many pixels, the scale at which the head was fitted.
_WORKING_AREA = 200_000

Corrector = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


def blur(planes: Tensor) -> Tensor:
    """A binomial blur of σ = 1 over (B, 1, H, W)."""
    planes = F.pad(planes, (2, 2, 2, 2), mode="replicate")
    for _ in range(4):
        planes = planes[..., 1:] + planes[..., :-1]
        planes = planes[..., 1:, :] + planes[..., :-1, :]
    return planes / 256


class ColourCorrection(nn.Module):
    """The correction that needs no training: the logits plus one round of colour evidence."""

    def __init__(self) -> None:
        super().__init__()
        self.evidence = ColourEvidence()
        self.weights = nn.Parameter(torch.tensor([0.67, 0.6, 0.6]))

    def forward(self, logits: Tensor, image: Tensor) -> tuple[Tensor, None]:
        with torch.autocast(logits.device.type, enabled=False):
            places, belief = place_pixels(opponent_colours(image)), (logits / 2).sigmoid()
            nearby, table = self.evidence(belief, places)
            whole = table.gather(1, places.bins).view_as(nearby)
            own, near, far = self.weights.to(logits.dtype)
            return own * logits + blur(near * nearby.clamp(-4, 4) + far * whole.clamp(-4, 4)), None


def correct_at_any_size(
    correct: Corrector, logits: Tensor, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Run `correct` on logits (1, 1, H, W) and an image (1, 3, H, W), shrunk if they are large.

    Where the small copy's decision stands, the full-size logits stay, and with them every detail
    that is too fine for the copy to show.
    """
    shape = logits.shape[-2:]
    scale = math.sqrt(_WORKING_AREA / shape.numel())
    if scale >= 1:
        return correct(logits, image)
    small = [max(1, round(n * scale)) for n in shape]
    before, image = (
        F.interpolate(t, small, mode="bilinear", antialias=True) for t in (logits, image)
    )
    after, terms = correct(before, image)
    changed = F.max_pool2d(((before > 0) != (after > 0)).to(after.dtype), 5, 1, 2)
    after, changed = (F.interpolate(t, shape, mode="bilinear") for t in (after, changed))
    return torch.lerp(logits, after, changed), terms

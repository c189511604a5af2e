"""The correction that needs no training."""

import torch
from torch import Tensor, nn

from tcrefine.refiner.imaging.evidence import ColourEvidence, opponent_colours, place_pixels
from tcrefine.refiner.imaging.filters import blur


def _agreed(first: Tensor, second: Tensor) -> Tensor:
    """The one nearer zero if their signs agree, and else zero."""
    return torch.minimum(first, second).relu() - (-torch.maximum(first, second)).relu()


class ColourCorrection(nn.Module):
    """The logits plus one round of colour evidence."""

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

"""Losses between predictions (B, C, H, W) and a target, pixel by pixel."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor

from tcrefine.losses.targets import Target
from tcrefine.refiner.imaging.filters import dilated
from tcrefine.refiner.imaging.logits import probabilities

DiceOver = Literal["image", "batch", "both"]
_NEAR = 2  # pixels


def dice_loss(mask: Tensor, target: Target, over: DiceOver) -> Tensor:
    """One minus the weighted soft Dice of the foreground classes."""
    mask, shares = mask[:, int(target.exclusive) :], target.objects
    overlap = 2 * (target.weight * mask * shares).sum((2, 3))
    total = (target.weight * (mask + shares)).sum((2, 3))
    each = 1 - (overlap + 1) / (total + 1)
    if over == "image":
        return each.mean()
    pooled = 1 - ((overlap.sum(0) + 1) / (total.sum(0) + 1)).mean()
    if over == "batch":
        return pooled
    labelled = shares.amax((2, 3)) > 0.5
    return 0.3 * pooled + 0.7 * (each * labelled).sum() / labelled.sum().clamp_min(1)


def _near_boundary(shares: Tensor) -> Tensor:
    """1 within two pixels of a boundary between labels, and else 0: (B, 1, H, W)."""
    hard = shares > 0.5
    return (dilated(hard, _NEAR) & dilated(~hard, _NEAR)).any(1, keepdim=True).to(shares.dtype)


def pixel_loss(logits: Tensor, target: Target, boundary: float, over: DiceOver) -> Tensor:
    """Cross-entropy, `boundary` times as heavy near the label's outline, plus soft Dice."""
    if target.exclusive:
        entropy = F.cross_entropy(logits, target.shares, reduction="none")[:, None]
    else:
        entropy = F.binary_cross_entropy_with_logits(logits, target.shares, reduction="none")
    weight = target.weight * (1 + (boundary - 1) * _near_boundary(target.shares))
    mean = (entropy.mean(1, keepdim=True) * weight).sum() / target.weight.sum().clamp_min(1)
    return mean + dice_loss(probabilities(logits, exclusive=target.exclusive), target, over)

"""Losses between predictions (B, C, H, W) and a target, pixel by pixel."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor

from tcrefine.losses.targets import Target
from tcrefine.refiner.imaging.filters import dilated
from tcrefine.refiner.imaging.logits import probabilities

DiceOver = Literal["image", "batch", "both"]
_NEAR = 2  # pixels


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """0 if nothing has any weight."""
    return (values * weights).sum() / weights.sum().clamp_min(1e-12)


def dice_loss(mask: Tensor, target: Target, over: DiceOver) -> Tensor:
    """One minus the weighted soft Dice of the foreground classes."""
    mask, shares = mask[:, int(target.exclusive) :], target.objects
    overlap = 2 * (target.weight * mask * shares).sum((2, 3))
    total = (target.weight * (mask + shares)).sum((2, 3))
    each = 1 - (overlap + 1) / (total + 1)
    by_class = target.object_weights
    if over == "image":
        return weighted_mean(each, by_class.expand_as(each))
    pooled = 1 - weighted_mean((overlap.sum(0) + 1) / (total.sum(0) + 1), by_class)
    if over == "batch":
        return pooled
    return 0.3 * pooled + 0.7 * weighted_mean(each, by_class * (shares.amax((2, 3)) > 0.5))


def _near_boundary(shares: Tensor) -> Tensor:
    """1 within two pixels of a boundary between labels, and else 0: (B, 1, H, W)."""
    hard = shares > 0.5
    return (dilated(hard, _NEAR) & dilated(~hard, _NEAR)).any(1, keepdim=True).to(shares.dtype)


def pixel_loss(logits: Tensor, target: Target, boundary: float, over: DiceOver) -> Tensor:
    """Cross-entropy, `boundary` times as heavy near the label's outline, plus soft Dice."""
    shares, by_class = target.shares, target.class_weights
    if target.exclusive:
        entropy = F.cross_entropy(logits, shares, by_class, reduction="none")[:, None]
    else:
        entropy = F.binary_cross_entropy_with_logits(logits, shares, reduction="none")
        is_single = shares.shape[1] == 1
        entropy = entropy * (
            by_class[0].lerp(by_class[1], shares) if is_single else by_class[:, None, None]
        )
    weight = target.weight * (1 + (boundary - 1) * _near_boundary(target.shares))
    mean = (entropy.mean(1, keepdim=True) * weight).sum() / target.weight.sum().clamp_min(1)
    return mean + dice_loss(probabilities(logits, exclusive=target.exclusive), target, over)

"""Losses between predictions (B, C, H, W) and soft targets of the same shape."""

from typing import Literal

import torch.nn.functional as F
from torch import Tensor

from tcrefine.imaging.filters import box_blur

DiceOver = Literal["image", "batch", "both"]


def probabilities(logits: Tensor) -> Tensor:
    """A sigmoid for one channel, a softmax for several."""
    return logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)


def dice_loss(mask: Tensor, target: Tensor, weight: Tensor, over: DiceOver = "image") -> Tensor:
    """One minus the weighted soft Dice of the foreground classes."""
    if mask.shape[1] > 1:
        mask, target = mask[:, 1:], target[:, 1:]
    overlap = 2 * (weight * mask * target).sum((2, 3))
    total = (weight * (mask + target)).sum((2, 3))
    each = 1 - (overlap + 1) / (total + 1)
    if over == "image":
        return each.mean()
    pooled = 1 - ((overlap.sum(0) + 1) / (total.sum(0) + 1)).mean()
    if over == "batch":
        return pooled
    labelled = target.amax((2, 3)) > 0.5
    return 0.3 * pooled + 0.7 * (each * labelled).sum() / labelled.sum().clamp_min(1)


def pixel_loss(logits: Tensor, target: Tensor, weight: Tensor, over: DiceOver = "image") -> Tensor:
    """Cross-entropy plus soft Dice. `weight` (B, 1, H, W) is 0 where the label is ignored."""
    if logits.shape[1] == 1:
        entropy = F.binary_cross_entropy_with_logits(logits, target, reduction="none")
    else:
        entropy = F.cross_entropy(logits, target, reduction="none")[:, None]
    mean_entropy = (entropy * weight).sum() / weight.sum().clamp_min(1)
    return mean_entropy + dice_loss(probabilities(logits), target, weight, over)


def near_boundary(target: Tensor) -> Tensor:
    """A weight (B, 1, H, W) that is 1 on the labels' boundaries and fades to 0 within 7 pixels."""
    spread = box_blur(F.pad(target, [7] * 4, mode="replicate"), 7)[..., 7:-7, 7:-7].to(target.dtype)
    return (4 * spread * (1 - spread)).amax(1, keepdim=True).clamp(0, 1)

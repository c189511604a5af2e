"""Reading logits (B, C, H, W): a sigmoid for one channel, a softmax for several."""

import math

import torch
from torch import Tensor

LARGEST_LOGIT = 30.0


def margins(scores: Tensor) -> Tensor:
    """Each channel of (B, C, H, W) less the best of the others: positive where it wins."""
    best, second = scores.topk(2, dim=1).values.split(1, dim=1)
    winner = torch.zeros_like(scores, dtype=torch.bool).scatter_(
        1, scores.argmax(1, keepdim=True), True
    )
    # In a tie the first class wins, as in argmax; the nudge says so.
    return torch.where(winner, (scores - second).clamp_min(1e-6), scores - best)


def object_logits(logits: Tensor, *, exclusive: bool) -> Tensor:
    """One sigmoid's logits for each channel that gets curves: all but a softmax's background."""
    return (margins(logits)[:, 1:] if exclusive else logits).contiguous()


def probabilities(logits: Tensor, *, exclusive: bool) -> Tensor:
    return logits.softmax(1) if exclusive else logits.sigmoid()


def _gaussian(length: int, sigma: float, like: Tensor) -> Tensor:
    at = torch.arange(length, device=like.device, dtype=like.dtype)
    return (-0.5 * ((at[:, None] - at) / sigma).square().clamp_max(120)).softmax(0)


def tidied(logits: Tensor, smoothing: float, threshold: float, *, exclusive: bool) -> Tensor:
    """Blur the probabilities by a share of each side, and move `threshold` to a logit of 0.

    Under a softmax, the threshold weighs each class against the background.
    """
    if smoothing:
        rows, columns = (_gaussian(n, smoothing * n, logits) for n in logits.shape[-2:])
        blurred = rows.T @ probabilities(logits, exclusive=exclusive) @ columns
        logits = blurred.clamp_min(1e-6).log() if exclusive else blurred.logit(1e-6)
    if shift := math.log(threshold / (1 - threshold)):
        first = torch.arange(logits.shape[1], device=logits.device) < int(exclusive)
        logits = logits - shift * (~first[:, None, None]).to(logits.dtype)
    return logits

"""Reading logits (B, C, H, W): a sigmoid for one channel, a softmax for several."""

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


def probabilities(logits: Tensor, *, exclusive: bool) -> Tensor:
    return logits.softmax(1) if exclusive else logits.sigmoid()

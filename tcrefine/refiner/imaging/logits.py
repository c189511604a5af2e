"""Reading logits (B, C, H, W): a sigmoid for one channel, a softmax for several."""

import torch
from torch import Tensor

LARGEST_LOGIT = 30.0


def margins(scores: Tensor) -> Tensor:
    """Each channel of (B, C, H, W) less the best of the others: positive where it wins."""
    # A pass over the channels: on a CPU, topk and argmax along this axis take ten times as long.
    best, *others = scores.split(1, dim=1)
    second, leader = torch.full_like(best, -torch.inf), torch.zeros_like(best, dtype=torch.int16)
    for channel, own in enumerate(others, 1):
        leader.masked_fill_(own > best, channel)
        best, second = best.maximum(own), second.maximum(best.minimum(own))
    winner = leader == torch.arange(scores.shape[1], device=scores.device)[:, None, None]
    # In a tie the first class wins, as in argmax; the nudge says so.
    return torch.where(winner, (scores - second).clamp_min(1e-6), scores - best)


def probabilities(logits: Tensor, *, exclusive: bool) -> Tensor:
    return logits.softmax(1) if exclusive else logits.sigmoid()

"""Correcting a batch of logits, one channel at a time."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.correction.sizes import Corrector, correct_at_any_size
from tcrefine.imaging.filters import three_channels
from tcrefine.imaging.logits import LARGEST_LOGIT, margins

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Corrected(NamedTuple):
    logits: Tensor  # (B, C, H, W)
    # A head's terms of the cost (1, 5, h, w), for each channel that gets curves, image by image.
    terms: list[Tensor | None]


def correct_channels(
    correction: Corrector | None, logits: Tensor, image: Tensor, *, exclusive: bool, each: Map
) -> Corrected:
    """Correct logits that are a softmax if `exclusive`. With no `correction`, only bound them."""
    batch, channels = logits.shape[:2]
    limit = 1e4 if exclusive else LARGEST_LOGIT
    logits = logits.to(image.dtype).contiguous().clamp(-limit, limit)
    if correction is None:
        return Corrected(logits, [None] * (batch * (channels - exclusive)))
    scores = margins(logits).clamp(-LARGEST_LOGIT, LARGEST_LOGIT) if exclusive else logits
    colours = three_channels(image)

    def correct(item: tuple[int, int]) -> tuple[Tensor, Tensor | None]:
        b, c = item
        if exclusive and channels > 2 and not (scores[b, c] > 0).any():
            return scores[None, None, b, c] - LARGEST_LOGIT, None  # an absent class stays so
        return correct_at_any_size(correction, scores[None, None, b, c], colours[None, b])

    # Of two classes, the background is the other's complement and needs no correction.
    first = int(exclusive and channels == 2)
    items = [(b, c) for b in range(batch) for c in range(first, channels)]
    results = each(correct, items)
    corrected = torch.cat([z for z, _ in results]).view(batch, -1, *logits.shape[2:])
    if first:
        corrected = torch.cat([-corrected, corrected], dim=1)
    terms = [t for (_, c), (_, t) in zip(items, results, strict=True) if c >= exclusive]
    return Corrected(F.logsigmoid(corrected) if exclusive else corrected, terms)

"""Correcting a batch of logits, each channel on its own."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.refiner.correction.sizes import Corrector, correct_at_any_size
from tcrefine.refiner.imaging.filters import three_channels
from tcrefine.refiner.imaging.logits import LARGEST_LOGIT, margins

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Corrected(NamedTuple):
    logits: Tensor  # (B, C, H, W)
    # A head's terms of the cost (1, 5, h, w), for each channel that gets curves, image by image.
    terms: list[Tensor | None]


def _rows(batch: Tensor, numbers: list[int]) -> Tensor:
    """`batch[numbers]`, without sending the numbers to the device, or copying a single row."""
    rows = [batch[n : n + 1] for n in numbers]
    return (rows[0] if len(rows) == 1 else torch.cat(rows)).contiguous()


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
    # Of two classes, the background is the other's complement and needs no correction.
    first = int(exclusive and channels == 2)
    planes, colours = scores[:, first:].flatten(0, 1)[:, None], three_channels(image)
    count = channels - first
    chosen = list(range(len(planes)))
    if exclusive and channels > 2:  # an absent class stays so
        chosen = (planes.detach().flatten(1).amax(1) > 0).cpu().nonzero()[:, 0].tolist()

    def correct(group: list[int]) -> tuple[Tensor, Tensor | None]:
        own, pictures = _rows(planes, group), _rows(colours, [n // count for n in group])
        return correct_at_any_size(correction, own, pictures)

    # A CPU is fastest with one plane to a thread, and an accelerator with all of them at once.
    groups = [[n] for n in chosen] if logits.is_cpu or not chosen else [chosen]
    mended: dict[int, Tensor] = {}
    found: dict[int, Tensor] = {}
    for group, (after, learned) in zip(groups, each(correct, groups), strict=True):
        mended.update(zip(group, after.split(1), strict=True))
        if learned is not None:
            found.update(zip(group, learned.split(1), strict=True))
    corrected = torch.cat(
        [mended[n] if n in mended else z - LARGEST_LOGIT for n, z in enumerate(planes.split(1))]
    ).view(batch, count, *logits.shape[2:])
    if first:
        corrected = torch.cat([-corrected, corrected], dim=1)
    terms = [found.get(n) for n in range(len(planes)) if n % count + first >= exclusive]
    return Corrected(F.logsigmoid(corrected) if exclusive else corrected, terms)

"""What the correction says about each part of a mask, for the rule that drops doubtful ones."""

from functools import partial

import torch
from torch import Tensor

from tcrefine._types import Bools
from tcrefine.geometry.doubt import Doubt
from tcrefine.refiner.imaging.filters import thin_parts

_SURE, _SURE_AFTER = 2.0, 5.0  # logits, before and after the correction


def vouched_for(given: Tensor, corrected: Tensor, *, doubt_faint: bool) -> Tensor:
    """The pixels of (N, H, W) that keep their piece or hole; most pieces with none are wrong.

    Either the correction is sure of them, or the input agreed. With `doubt_faint` it must also have
    been sure, by its own standard.
    """
    agreed = (given > 0) == (corrected > 0)
    if doubt_faint:
        agreed &= given.abs() >= (given.amax((1, 2), keepdim=True) / 4).clamp_max(_SURE)
    return agreed | (corrected.abs() >= _SURE_AFTER)


def _real_specks(before: Tensor, after: Tensor) -> Bools:
    """Those that the input had too; any others are the correction's noise."""
    return (thin_parts(before) & (before == after)).numpy()


@torch.no_grad()
def masks_and_doubts(
    given: Tensor, corrected: Tensor, *, doubt_faint: bool, least_share: float
) -> list[tuple[Bools, Doubt]]:
    """The mask of each plane of logits (N, H, W), and the evidence for its parts."""
    vouched = vouched_for(given, corrected, doubt_faint=doubt_faint)
    planes = torch.stack([given > 0, corrected > 0, vouched], dim=1).cpu()
    return [
        (after.numpy(), Doubt(sure.numpy(), partial(_real_specks, before, after), least_share))
        for before, after, sure in planes
    ]

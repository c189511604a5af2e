"""Which pixels vouch for their piece."""

from torch import Tensor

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

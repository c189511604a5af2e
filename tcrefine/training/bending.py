"""Bending a network's belief, so that a score learns to correct it and not to copy it.

On its training images a decoder is nearly right. A score that read it as it is would repeat its
outline, and on new images its errors.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

_CONTROL_POINTS = 5  # a side


def _moved(planes: Tensor, shifts: Tensor) -> Tensor:
    with torch.autocast(planes.device.type, enabled=False):
        identity = torch.eye(2, 3, device=planes.device, dtype=torch.float32).expand(
            len(planes), 2, 3
        )
        grid = F.affine_grid(identity, list(planes.shape), align_corners=False)
        grid = grid + F.interpolate(shifts, planes.shape[2:], mode="bicubic").permute(0, 2, 3, 1)
        return F.grid_sample(planes.float(), grid, padding_mode="border", align_corners=False).to(
            planes.dtype
        )


def bent(logits: Tensor, features: Tensor, sigma: float, in_place: int) -> tuple[Tensor, Tensor]:
    """Both under one smooth random warp of about `sigma` times the side.

    The last features stay `in_place`.
    """
    shape, count = (len(logits), 2, _CONTROL_POINTS, _CONTROL_POINTS), features.shape[1] - in_place
    shifts = 2 * sigma * torch.randn(shape, dtype=torch.float32)
    # Some stay all but straight, and some are bent twice as far.
    shifts *= 2 * torch.rand(len(logits), 1, 1, 1, dtype=torch.float32)
    shifts = shifts.to(logits.device)
    return _moved(logits, shifts), torch.cat(
        [_moved(features[:, :count], shifts), features[:, count:]], 1
    )

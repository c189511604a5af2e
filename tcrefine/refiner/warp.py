"""Elastic deformation of a network's output, so that a score learns to correct it.

On its training images a decoder is nearly right. A score that read it as it is would repeat its
outline, and on new images its errors.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_CONTROL_POINTS = 5  # a side


def _moved(planes: Tensor, shifts: Tensor) -> Tensor:
    with torch.autocast(planes.device.type, enabled=False):
        identity = torch.eye(2, 3, device=planes.device).expand(len(planes), 2, 3)
        grid = F.affine_grid(identity, list(planes.shape), align_corners=False)
        grid = grid + F.interpolate(shifts, planes.shape[2:], mode="bicubic").permute(0, 2, 3, 1)
        moved = F.grid_sample(planes.float(), grid, padding_mode="border", align_corners=False)
    return moved.to(planes.dtype)


class Warp(NamedTuple):
    """A smooth random deformation of what a learned score reads."""

    size: float  # its σ, as a share of the image's side
    in_place: int = 0  # how many of the last features show the image itself, and do not move

    def apply(self, logits: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        shifts = 2 * self.size * torch.randn(len(logits), 2, _CONTROL_POINTS, _CONTROL_POINTS)
        # Some images stay all but straight, and some are moved twice as far.
        shifts = (shifts * 2 * torch.rand(len(logits), 1, 1, 1)).float().to(logits.device)
        moving, still = features.split([features.shape[1] - self.in_place, self.in_place], 1)
        return _moved(logits, shifts), torch.cat([_moved(moving, shifts), still], 1)

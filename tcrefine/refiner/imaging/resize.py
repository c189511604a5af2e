"""Resizing whose gradient needs only kernels that every device has, in any precision."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_ANTIALIASING_DEVICES = ("cpu", "cuda")  # before torch 2.12, Apple's GPUs lack its backward pass


def _weights(old: int, new: int, like: Tensor) -> Tensor:
    """The matrix (old, new) of an antialiased linear resize."""
    identity = torch.eye(old, dtype=torch.float32)[None, None]
    return F.interpolate(identity, (old, new), mode="bilinear", antialias=True)[0, 0].to(like)


def resize(planes: Tensor, shape: Sequence[int]) -> Tensor:
    """Resize (B, C, H, W) linearly, averaging along an axis that shrinks."""
    (height, width), (rows, columns) = planes.shape[-2:], shape
    if (rows, columns) == (height, width):
        return planes
    if rows >= height and columns >= width:
        return F.interpolate(planes, (rows, columns), mode="bilinear")
    if planes.device.type in _ANTIALIASING_DEVICES and planes.dtype in (
        torch.float32,
        torch.float64,
    ):
        return F.interpolate(planes, (rows, columns), mode="bilinear", antialias=True)
    return _weights(height, rows, planes).T @ planes @ _weights(width, columns, planes)


def _neighbours(at: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor]:
    at = at.clamp(0, length - 1)
    low = at.long()
    return low, (low + 1).clamp_max(length - 1), at - low


def sample(planes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Interpolate planes (C, H, W) at N points, with pixel centres at integers: (C, N)."""
    height, width = planes.shape[-2:]
    (left, right, dx), (top, bottom, dy) = _neighbours(x, width), _neighbours(y, height)
    index = torch.stack([row * width + column for row in (top, bottom) for column in (left, right)])
    shares = torch.stack([a * b for a in (1 - dy, dy) for b in (1 - dx, dx)]).to(planes.dtype)
    return (planes.flatten(1).index_select(1, index.view(-1)).view(-1, *index.shape) * shares).sum(
        1
    )


def top_left(planes: Tensor, shares: Sequence[float]) -> Tensor:
    """These shares of the rows and columns of (B, C, H, W), even if they end within a pixel."""
    for axis, share in zip((-2, -1), shares, strict=True):
        if share < 1:
            length = planes.shape[axis]
            count = max(1, round(share * length))
            centres = torch.arange(count, device=planes.device).float() + 0.5
            low, high, part = _neighbours(centres * share * length / count - 0.5, length)
            part = (part[:, None] if axis == -2 else part).to(planes.dtype)
            planes = planes.index_select(axis, low).lerp(planes.index_select(axis, high), part)
    return planes

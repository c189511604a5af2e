"""The forms in which users give labels, as one."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor


class Target(NamedTuple):
    shares: Tensor  # (B, C, H, W); an ignored pixel copies the nearest known one
    weight: Tensor  # (B, 1, H, W), 0 where ignored
    exclusive: bool  # whether the channels are a softmax
    class_weights: Tensor  # (C,), or (2,) for a single channel's background and object

    @property
    def object_weights(self) -> Tensor:
        return self.class_weights[len(self.class_weights) - self.objects.shape[1] :]

    @property
    def objects(self) -> Tensor:
        return self.shares[:, int(self.exclusive) :]


def _filled(shares: Tensor, known: Tensor) -> Tensor:
    """Otherwise the rim of an ignored area would be learned as a boundary."""
    shares, unknown = shares.masked_fill(~known, 0), (~known[:, 0]).cpu().numpy()
    if not unknown.any():
        return shares
    nearest = [
        ndimage.distance_transform_edt(
            plane & ~plane.all(), return_distances=False, return_indices=True
        )
        for plane in unknown
    ]
    at = np.ravel_multi_index(tuple(np.stack(nearest, 1)), unknown.shape[1:])
    index = torch.as_tensor(at, device=shares.device).view(len(shares), 1, -1)
    return shares.flatten(2).gather(2, index.expand(-1, shares.shape[1], -1)).view_as(shares)


def checked_target(
    target: Tensor,
    weight: Tensor | None,
    like: Tensor,
    class_weights: list[float] | None,
    *,
    exclusive: bool,
    ignore: int | None,
) -> Target:
    """Read labels (B, H, W) or (B, 1, H, W), or shares shaped `like` the logits."""
    batch, channels, *size = like.shape
    if not isinstance(target, Tensor):
        raise TypeError(f"target must be a tensor, not {type(target).__name__}.")
    given = tuple(target.shape)
    target = (target[:, None] if target.ndim == 3 else target).to(like)
    if target.shape not in (like.shape, (batch, 1, *size)):
        raise ValueError(
            f"target has shape {given}, and the mask {tuple(like.shape)}. Give labels "
            f"{(batch, *size)}, or each channel's share of each pixel in the mask's shape."
        )
    unknown = target < 0
    if ignore is not None:
        unknown |= target == ignore
    known = ~unknown.any(1, keepdim=True)
    values = target.masked_fill(~known, 0)
    are_labels = target.shape[1] != channels
    highest = channels - 1 if are_labels else 1
    if not values.max() <= highest + 1e-4 or (are_labels and values.frac().any()):
        raise ValueError(
            f"target holds values up to {values.max():g}, but {channels} channel(s) need "
            f"{'whole labels' if are_labels else 'values'} from 0 to {highest}, or {ignore} for "
            "pixels to ignore."
        )
    if channels == 1 and ignore == 255 and (target == 255).any() and not values.any():
        warnings.warn(
            "target holds only 0 and the ignored 255. If that marks the object, divide by 255.",
            stacklevel=2,
        )
    if are_labels:
        values = F.one_hot(values[:, 0].long(), channels).movedim(-1, 1).to(like)
    if weight is not None and weight.numel() != known.numel():
        raise ValueError(f"weight has shape {tuple(weight.shape)}; it needs {tuple(known.shape)}.")
    weight = known.to(like) if weight is None else weight.to(like).reshape(known.shape) * known
    classes = max(channels, 2)
    if class_weights is not None and len(class_weights) != classes:
        raise ValueError(
            f"class_weights holds {len(class_weights)} numbers, but {channels} channel(s) need "
            f"{classes}. Include the background's."
        )
    by_class = like.new_ones(classes) if class_weights is None else like.new_tensor(class_weights)
    return Target(_filled(values, weight > 0), weight, exclusive, by_class)

"""What the modules return."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour


@dataclass(eq=False)
class RefinerOutput:
    """A batch's result. The three tensors are differentiable.

    Attributes:
        mask: (B, C, H, W) in [0, 1], the share of each pixel that the curves enclose. Threshold it
            at ½ or, under a softmax, take its argmax.
        logits: (B, C, H, W), the corrected logits that the curves were drawn on.
        energy: (B, C), the sum of the energies of each channel's "ok" contours.
        contours: For each image, its contours, by label and then largest first.
    """

    mask: Tensor
    logits: Tensor
    energy: Tensor
    contours: list[list[Contour]]


@dataclass(eq=False)
class SegmenterOutput(RefinerOutput):
    """A `RefinerOutput`, and the backbone's own `network_logits` (B, C, H, W)."""

    network_logits: Tensor


def joined(parts: list[RefinerOutput]) -> RefinerOutput:
    """One batch's result from its parts'."""
    return RefinerOutput(
        torch.cat([part.mask for part in parts]),
        torch.cat([part.logits for part in parts]),
        torch.cat([part.energy for part in parts]),
        [contours for part in parts for contours in part.contours],
    )


def hard_labels(values: Tensor, threshold: float = 0.5) -> Tensor:
    """Label maps (B, H, W) from masks or, with a `threshold` of 0, from logits (B, C, H, W)."""
    return (values[:, 0] > threshold).long() if values.shape[1] == 1 else values.argmax(1)


@torch.no_grad()
def fields_on_cpu(fields: Tensor) -> Floats:
    """Fields (N, H, W) with their signs, and their values beside a change of sign; ±1 elsewhere.

    That is all that level lines need, and much less to move off an accelerator.
    """
    above = fields > 0
    beside = torch.zeros_like(above)
    for axis in (1, 2):
        length = above.shape[axis] - 1
        differs = above.narrow(axis, 0, length) != above.narrow(axis, 1, length)
        beside.narrow(axis, 0, length).logical_or_(differs)
        beside.narrow(axis, 1, length).logical_or_(differs)
    index = beside.view(-1).nonzero()[:, 0]
    found = above.cpu().numpy() * np.float32(2) - np.float32(1)
    found.reshape(-1)[index.cpu().numpy()] = fields.reshape(-1)[index].float().cpu().numpy()
    return found

"""What the modules return."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour
from tcrefine.refiner.packing import packed, unpacked


class _Gatherable(type):
    """`nn.DataParallel` joins the tensors that outputs yield, and calls their type on those."""

    def __call__(cls, *given: Any, **named: Any) -> Any:
        if len(given) == 1 and isinstance(given[0], Iterator):
            values, names = list(given[0]), _tensor_names(cls)
            named = dict(zip(names, values, strict=False), contours=unpacked(*values[len(names) :]))
            given = ()
        return super().__call__(*given, **named)


def _tensor_names(output: Any) -> list[str]:
    return [f.name for f in fields(output) if f.name != "contours"]


@dataclass(eq=False)
class RefinerOutput(metaclass=_Gatherable):
    """A batch's result. The tensors are differentiable.

    Attributes:
        mask: (B, C, H, W) in [0, 1], the share of each pixel that the curves enclose. Threshold it
            at ½ or, under a softmax, take its argmax.
        logits: (B, C, H, W), the corrected logits that the curves were drawn on.
        energy: (B, C), the sum of the energies of each channel's "ok" contours.
        contours: For each image, its contours, by label and then largest first.
        score: With a learned score, log ψ at the corners of the grid's pixels, as coefficients of
            1, cos θ, sin θ, cos 2θ and sin 2θ: (B, C, 5, h + 1, w + 1). A background has none.
            A head gives one too, in training mode.
        start: (B, C, h, w) on the curves' grid, the post-processed logits whose zero line is the
            first outline.
        unions: With `nested` classes, (B, C - 1, C): 1 for the channels that each class's curves
            enclose, and that its score and energy are about.
    """

    mask: Tensor
    logits: Tensor
    energy: Tensor
    contours: list[list[Contour]]
    score: Tensor | None = field(default=None, kw_only=True)
    start: Tensor | None = field(default=None, kw_only=True)
    unions: Tensor | None = field(default=None, kw_only=True)

    def __iter__(self) -> Iterator[Tensor | None]:
        yield from (getattr(self, name) for name in _tensor_names(self))
        yield from packed(self.contours, self.mask.device)


def joined(parts: list[RefinerOutput]) -> RefinerOutput:
    """One batch's result from its parts'."""
    tensors = {
        name: torch.cat([getattr(part, name) for part in parts])
        for name in _tensor_names(parts[0])
        if getattr(parts[0], name) is not None
    }
    return RefinerOutput(**tensors, contours=[own for part in parts for own in part.contours])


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

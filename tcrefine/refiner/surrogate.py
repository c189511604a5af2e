"""The mask's default backward pass, which sees beyond the present curve.

The exact derivative of the mask reaches only the cells beside the curve, so it cannot learn that a
distant edge is better. This one passes the loss's gradient straight through to the logits, and
gives the score the gradient of `geometry.tilting`.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.pieces import MIN_AREA
from tcrefine.geometry.tilting import add_cost_gradient
from tcrefine.refiner.autograd import refuse_second_derivative
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.imaging.filters import at_corners, dilated
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.parts import learned_band
from tcrefine.refiner.threads import each

Gradient = Literal["surrogate", "exact"]
_REACH = 1.5  # bands: the curve may have moved away from the outline that is wanted
_LARGEST = 16  # times the gradient on the curve
_SAMPLED_SIDE = 32
VOID_REACH = 3  # pixels: a thin band of ignored pixels still shows where the boundary is


def check_gradient(gradient: str) -> None:
    if gradient not in get_args(Gradient):
        raise ValueError(f"gradient must be one of {get_args(Gradient)}, not {gradient!r}.")


def _on_curves(of_mask: Tensor, mask: Tensor) -> Tensor:
    """The size of each plane's gradient (B, C, 1, 1), on the pixels that are partly covered."""
    edge = mask * (1 - mask)
    return (of_mask.abs() * edge).sum((2, 3), True) / edge.sum((2, 3), True).clamp_min(1e-3)


def _bounded(of_mask: Tensor, mask: Tensor, soft: Tensor) -> Tensor:
    """The gradient for the probabilities `soft`.

    Where a hard mask is wrong, that of cross-entropy is all but infinite. It is cut to a multiple
    of that on the curve, but never to less than that of Dice, or than is right for a soft mask.
    """
    size = of_mask.abs()
    of_dice = 2 / (of_mask < 0).sum((2, 3), True).clamp_min(1)
    most = (_LARGEST * _on_curves(of_mask, mask)).maximum(of_dice)
    softness = (mask * (1 - mask) / (soft * (1 - soft)).clamp_min(1e-30)).clamp_max(1)
    return of_mask.sign() * size.minimum(most).maximum(size * softness)


def _typical(planes: Tensor) -> Tensor:
    """About the median of each plane's positive values (B, C, 1, 1); tiny if there are none."""
    stride = 1 + max(planes.shape[2:]) // _SAMPLED_SIDE
    values = planes[..., ::stride, ::stride].flatten(2).sort(descending=True).values
    middle = (values > 0).sum(2, keepdim=True) // 2
    return values.gather(2, middle)[..., None].clamp_min(1e-30)


def _wanted(of_mask: Tensor, mask: Tensor, grid: Sequence[int], channels: Channels) -> Tensor:
    """Per object's plane, which side the loss wants and where it cares: (N, 2, h + 1, w + 1)."""
    cares, pull, inside = of_mask != 0, -of_mask, mask - 0.5
    if channels.exclusive:
        cares = cares.any(1, keepdim=True).expand_as(mask)[:, 1:]
        pull, inside = channels.planes(pull), channels.planes(mask)
    # Scaled on each side apart, the gradient of Dice places a soft label's outline within a pixel.
    scale = torch.where(pull > 0, _typical(pull), _typical(-pull))
    # With no gradient, a pixel is either ignored or right already.
    side = torch.where(cares, (pull / scale).clamp(-1, 1), inside.sign())
    near = dilated(resize(cares.to(mask.dtype), grid) > 0, VOID_REACH)
    return at_corners(torch.stack([resize(side, grid), near.to(mask.dtype)], 2).flatten(0, 1))


def _score_gradient(
    of_mask: Tensor, mask: Tensor, score: Tensor, contours: list[list[Contour]], channels: Channels
) -> Tensor:
    """`score` is (B, objects, 5, h + 1, w + 1)."""
    objects, grid = score.shape[1], (score.shape[3] - 1, score.shape[4] - 1)
    zoom = np.divide(grid, mask.shape[2:])[::-1]
    maps = torch.cat([score.flatten(0, 1), _wanted(of_mask, mask, grid, channels)], 1)
    planes = maps.float().cpu().numpy()

    def gradient(n: int) -> Floats:
        terms, wanted = planes[n, :-2], planes[n, -2:]
        found = np.zeros_like(terms)
        for contour in contours[n // objects]:
            area = contour.area * zoom.prod()
            if contour.label == channels.first_label + n % objects and area >= MIN_AREA:
                reach = _REACH * min(learned_band(grid), math.sqrt(area))
                add_cost_gradient((contour.points + 0.5) * zoom, reach, terms, wanted, found)
        return found

    gradients = score.new_tensor(np.stack(each(gradient, range(len(planes))))).view_as(score)
    per_pixel = _on_curves(of_mask, mask)[:, channels.first :, None] / float(zoom.prod())
    return gradients * per_pixel


class _Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        mask: Tensor,
        soft: Tensor,
        score: Tensor | None,
        contours: list[list[Contour]],
        channels: Channels,
    ) -> Tensor:
        ctx.save_for_backward(mask, soft, score)
        ctx.curves = [list(own) for own in contours], channels
        return mask.clone()

    @staticmethod
    def backward(ctx: Any, of_mask: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        mask, soft, score = ctx.saved_tensors
        of_soft = of_score = None
        with torch.autocast(mask.device.type, enabled=False):
            if ctx.needs_input_grad[1]:
                of_soft = _bounded(of_mask, mask, soft)
            if ctx.needs_input_grad[2]:
                of_score = _score_gradient(of_mask, mask, score, *ctx.curves)
        return None, of_soft, of_score, None, None


def with_surrogate(
    mask: Tensor,
    soft: Tensor,
    score: Tensor | None,
    contours: list[list[Contour]],
    channels: Channels,
) -> Tensor:
    """`mask` (B, C, H, W), whose gradient goes to the logits' probabilities and to the score."""
    return _Surrogate.apply(mask.detach(), soft, score, contours, channels)

"""From drawn curves to the masks and contours that a refiner returns."""

import numpy as np
import torch
from torch import Tensor, nn

from tcrefine.geometry.band import Layout
from tcrefine.geometry.closed import OK, Curve
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.statuses import contours_of
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.curves import Drawn
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.outputs import fields_on_cpu
from tcrefine.refiner.threads import each

_SHARPEST = 8.0


def _partly_covered(masks: Tensor) -> Tensor:
    """Flat indices."""
    return masks.detach().frac().view(-1).nonzero()[:, 0]


def settled(drawn: Drawn, logits: Tensor, layouts: list[Layout], pull: Tensor) -> Tensor:
    """The drawn masks (N, H, W), whose half-covered pixels lean the way of their logits."""
    masks = drawn.masks
    edge = _partly_covered(masks)
    share, lean = masks.view(-1)[edge], (logits.view(-1)[edge] / 2).tanh()
    claim = share * (pull.to(lean.dtype) * lean).exp()
    masks = masks.view(-1).index_copy(0, edge, claim / (claim + (1 - share))).view_as(masks)
    if idle := [n for n, own in enumerate(drawn.curves) if all(c.status != OK for c in own)]:
        # Probabilities, so that even an empty mask can learn; but what was dropped stays so.
        rows = torch.as_tensor(idle, device=masks.device)
        kept = torch.as_tensor(np.stack([layouts[n].mask for n in idle]), device=masks.device)
        soft = torch.where(kept == (logits[rows] > 0), logits[rows].sigmoid(), masks[rows])
        masks = masks.index_copy(0, rows, soft)
    return masks


def enlarged(shares: Tensor, shape: tuple[int, int], channels: Channels) -> tuple[Tensor, Tensor]:
    """Masks (B, C, h, w) at the image's size: interpolated, and that with edges a pixel wide."""
    smooth = channels.with_rings(resize(shares, shape))
    if shares.shape[-2:] == shape:
        return smooth, smooth
    smooth = smooth.clamp(0, 1).contiguous()
    power = min(max((shape[0] * shape[1] / shares[0, 0].numel()) ** 0.5, 1), _SHARPEST)
    if channels.exclusive:
        claim = smooth**power
        return smooth, claim / claim.sum(1, keepdim=True)
    edge = _partly_covered(smooth)
    share = smooth.view(-1)[edge]
    claim = share**power
    sharp = smooth.view(-1).index_copy(0, edge, claim / (claim + (1 - share) ** power))
    return smooth, sharp.view_as(smooth)


def all_contours(
    fields: Tensor, layouts: list[Layout], curves: list[list[Curve]], first_label: int
) -> list[list[Contour]]:
    """For each image, the level lines of its fields (B, C, H, W)."""
    batch, channels = fields.shape[:2]
    planes = fields_on_cpu(fields.flatten(0, 1))
    found = each(
        lambda n: contours_of(planes[n], layouts[n], curves[n], first_label + n % channels),
        range(len(planes)),
    )
    return [
        [c for part in found[b * channels : (b + 1) * channels] for c in part] for b in range(batch)
    ]


def tied(values: Tensor, module: nn.Module, *inputs: Tensor) -> Tensor:
    """`values`, with a zero gradient for all of these. DDP needs one even if no curve is drawn."""
    if not torch.is_grad_enabled():
        return values
    if not (sources := [t for t in (*module.parameters(), *inputs) if t.requires_grad]):
        return values
    return values + 0 * torch.stack([t[(0,) * t.ndim].float() for t in sources]).sum()

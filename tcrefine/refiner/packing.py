"""Contours as tensors that can be joined along their first axis, as `nn.DataParallel` does."""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from tcrefine.geometry.contours import Contour

_STATUS_BYTES = 16


def packed(contours: list[list[Contour]], device: torch.device) -> list[Tensor]:
    """The count for each image, a row for each contour, and all the points."""
    flat = [contour for image in contours for contour in image]
    rows = [
        [len(c.points), c.label, c.is_hole, c.energy, *c.status.ljust(_STATUS_BYTES).encode()]
        for c in flat
    ]
    arrays = (
        np.array([len(image) for image in contours]),
        np.array(rows, np.float64).reshape(-1, 4 + _STATUS_BYTES),
        np.concatenate([np.zeros((0, 2)), *(c.points for c in flat)]),
    )
    return [torch.as_tensor(array, device=device) for array in arrays]


def unpacked(counts: Tensor, rows: Tensor, points: Tensor) -> list[list[Contour]]:
    rings = np.split(points.cpu().numpy(), rows[:, 0].cumsum(0).long().tolist())
    flat = (
        Contour(ring, int(label), bool(is_hole), energy, bytes(map(int, status)).decode().strip())
        for ring, (_, label, is_hole, energy, *status) in zip(rings, rows.tolist(), strict=False)
    )
    return [list(islice(flat, count)) for count in counts.tolist()]

"""Images of any type and range, as floats in [0, 1]."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.io.values.intensities import unit_range
from tcrefine.io.values.limits import check_size


def unit_image(image: ArrayLike) -> Floats:
    """(H, W, channels) in [0, 1], from (H, W) or (H, W, channels). A constant alpha is dropped."""
    values = np.asarray(image)
    if values.ndim not in (2, 3) or not values.size or values.dtype.kind not in "buif":
        raise ValueError(
            f"image must be a numeric array (H, W) or (H, W, channels), but it is {values.dtype} "
            f"with shape {values.shape}."
        )
    check_size(values.shape[:2])
    values = values.reshape(*values.shape[:2], -1)
    if values.shape[2] in (2, 4) and np.ptp(values[..., -1].astype(np.float32)) == 0:
        values = values[..., :-1]
    return unit_range(values)


def as_batch(image: Floats) -> Tensor:
    """(H, W, channels) as a tensor (1, channels, H, W)."""
    return torch.from_numpy(np.array(image.transpose(2, 0, 1), order="C"))[None]

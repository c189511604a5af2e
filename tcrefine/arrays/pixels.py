"""Images of any type and range, as floats in [0, 1]."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tcrefine._types import Array, Floats
from tcrefine.arrays.limits import check_size


def unit_range(values: Array) -> Floats:
    """Divide by the bit depth that the values use, so that 12-bit data in 16 bits is not dark.

    Floats near [0, 1] are clipped to it; any other range is stretched to fill it.
    """
    if values.dtype == np.uint8:
        return np.divide(values, 255, dtype=np.float32)
    values = values.astype(np.float32, copy=False)
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise ValueError("The image holds NaN or infinity. Replace them, say with np.nan_to_num.")
    if low >= -0.25 and high <= 1.25:
        return values if low >= 0 and high <= 1 else values.clip(0, 1)
    if low >= 0 and 16 <= high < 2**16:
        return values / np.float32(
            next(2**b - 1 for b in (8, 10, 12, 14, 16, 17) if high <= 2**b - 1)
        )
    return (values - np.float32(low)) / np.float32(max(high - low, 1e-30))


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

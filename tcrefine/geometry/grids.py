"""Small helpers for arrays of pixels."""

import numpy as np

from tcrefine._types import Array


def framed(values: Array, top: int = 1, bottom: int = 1, left: int = 1, right: int = 1) -> Array:
    """`np.pad` with zeros, without its overhead, which would dominate on small pieces."""
    height, width = values.shape
    frame = np.zeros((top + height + bottom, left + width + right), values.dtype)
    frame[top : top + height, left : left + width] = values
    return frame

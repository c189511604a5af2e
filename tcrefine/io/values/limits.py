"""Limits on size, checked before the memory is taken."""

import math

MAX_PIXELS = 150_000_000
MAX_VOXELS = 500_000_000


def check_size(shape: tuple[int, ...], limit: int = MAX_PIXELS) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"The size {' x '.join(map(str, shape))} is over the limit of {limit // 10**6} million "
            "pixels. Shrink it, or cut it into tiles."
        )

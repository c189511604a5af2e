"""Limits on size, checked before the memory is taken."""

import math

MAX_PIXELS = 150_000_000
MAX_VOXELS = 500_000_000


def check_size(shape: tuple[int, ...], limit: int = MAX_PIXELS) -> None:
    """No plane of it may be larger than a picture may, whatever the `limit` on the whole."""
    for part, most in ((shape, limit), (sorted(shape)[-2:], MAX_PIXELS)):
        if math.prod(part) > most:
            raise ValueError(
                f"The size {' x '.join(map(str, shape))} is over the limit of {most // 10**6} "
                "million pixels. Shrink it, or cut it into tiles."
            )

"""The exact Euclidean distance transform, as vectors.

It equals SciPy's, ties included, in a third of its time; each curve of each round needs one.
"""

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Bools, Ints

_NONE = 2**29  # farther than any row


@kernel
def _along_columns(seeds: Bools, down: Ints) -> None:
    """Write the step from each column's nearest seed to each of its pixels."""
    height, width = seeds.shape
    for x in range(width):
        down[0, x] = 0 if seeds[0, x] else _NONE
    for y in range(1, height):
        for x in range(width):
            down[y, x] = 0 if seeds[y, x] else down[y - 1, x] + 1
    for y in range(height - 2, -1, -1):
        for x in range(width):
            below = down[y + 1, x] - 1
            down[y, x] = below if abs(below) < down[y, x] else down[y, x]


@kernel
def away_from(seeds: Bools) -> Ints:
    """Vectors (2, H, W), as (x, y), from the nearest seed to each pixel. There must be a seed.

    Along a row, column q offers the parabola (x - q)² + dy(q)². Their lower envelope is kept on a
    stack, as by Felzenszwalb and Huttenlocher.
    """
    height, width = seeds.shape
    away = np.empty((2, height, width), np.int32)
    _along_columns(seeds, away[1])
    columns = np.flatnonzero(away[1, -1] < _NONE)
    at, down, level = np.empty((3, len(columns)), np.int64)
    one, two = np.uintp(1), np.uintp(2)
    for y in range(height):
        count = np.uintp(0)
        for q in columns:
            dy = np.int64(away[1, y, np.uintp(q)])
            value = q * q + dy * dy
            while count >= two:
                a, b = count - two, count - one
                if (level[b] - level[a]) * (q - at[b]) <= (value - level[b]) * (at[b] - at[a]):
                    break
                count = b
            at[count], down[count], level[count] = q, dy, value
            count += one
        n = np.uintp(0)
        for x in range(width):
            while n + one < count and level[n + one] - level[n] < 2 * x * (at[n + one] - at[n]):
                n += one
            away[0, y, x], away[1, y, x] = x - at[n], down[n]
    return away

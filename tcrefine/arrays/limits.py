"""Limits on size, checked before the memory is taken."""

import math

from scipy import ndimage
from skimage import measure

from tcrefine._types import Array
from tcrefine.geometry.grids import framed

MAX_PIXELS = 150_000_000
MAX_VOXELS = 500_000_000
MAX_PIECES = 50_000


def check_size(shape: tuple[int, ...], limit: int = MAX_PIXELS) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"The size {' x '.join(map(str, shape))} is over the limit of {limit // 10**6} million "
            "pixels. Shrink it, or cut it into tiles."
        )


def check_pieces(labels: Array) -> None:
    # Each piece and hole starts a run in some row, so few runs need no count.
    if (labels[:, 1:] != labels[:, :-1]).sum() + len(labels) <= MAX_PIECES // 2:
        return
    holes = ndimage.label(~framed(labels != 0))[1] - 1
    pieces = measure.label(labels, return_num=True)[1] + holes
    if pieces > MAX_PIECES:
        raise ValueError(
            f"The mask has {pieces:,} pieces and holes, over the limit of {MAX_PIECES:,}. If it is "
            "noise, smooth it or check that it is the right file; else cut it into tiles."
        )

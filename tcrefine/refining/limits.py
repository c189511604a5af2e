"""Limits on size, checked before the memory is taken."""

from scipy import ndimage
from skimage import measure

from tcrefine._types import Array
from tcrefine.geometry.grids import framed

MAX_PIECES = 50_000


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

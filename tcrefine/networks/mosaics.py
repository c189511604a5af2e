"""Telling a mosaic of training images from one such image with more pixels."""

import math
from itertools import product

import numpy as np

from tcrefine._types import Floats
from tcrefine.io.values.resizing import resize_planes

_SIDE = 32  # of the copy that is judged
_LARGER, _ROUGHER = 1.75, 1.3  # times, at least


def roughness(image: Floats) -> float:
    """How much of an image (H, W, channels) lies in detail: from 0 if smooth, to 1 for noise."""
    small = resize_planes(image, (_SIDE, _SIDE))
    steps = sum(float(np.square(np.diff(small, axis=axis)).mean()) for axis in (0, 1))
    return max(steps / max(4 * float(small.var((0, 1)).mean()), 1e-12), 1e-6)


def mosaic_tile(image: Floats, usual: tuple[float, ...]) -> tuple[int, int] | None:
    """The `usual` shape, if this much larger image is a mosaic of such images.

    It is if, squeezed, it is far rougher than any of them, while its parts are more like them.
    """
    if not usual:
        return None
    height, width, (least, most) = round(usual[0]), round(usual[1]), usual[2:]
    rows, columns = image.shape[:2]
    if (
        max(rows / height, columns / width) < _LARGER
        or (whole := roughness(image)) < _ROUGHER * most
    ):
        return None
    corners = product(
        *({max(room, 0) * n // 4 for n in range(5)} for room in (rows - height, columns - width))
    )
    # A part with nothing in it is noise, so the smoother ones are those to go by.
    parts = np.quantile([roughness(image[y : y + height, x : x + width]) for y, x in corners], 0.4)
    return (height, width) if math.log(least / parts) < math.log(whole / most) else None

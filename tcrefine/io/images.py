"""Reading images as they are displayed."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine._types import Floats
from tcrefine.arrays.pixels import unit_image, unit_range
from tcrefine.io.decoding import read_raster


class Picture(NamedTuple):
    pixels: Floats  # (H, W, channels) in [0, 1]
    orientation: int
    spacing: tuple[float, float] | None = None  # a pixel's width and height, in millimetres


def read_image(path: Path) -> Picture:
    """Transparent parts are laid on grey, so that colours hidden under them count for nothing."""
    raster = read_raster(path)
    values, alpha = raster.values, raster.alpha
    if raster.planes == "pages":
        raise ValueError(
            f"{path} is a stack of images, whose pages are not colours. Save one file for each, "
            "or a NIfTI volume."
        )
    if raster.palette is not None:
        shown = raster.palette.take(values, axis=0)
        values, alpha = shown[..., :3], shown[..., 3] if alpha is None else alpha
    elif raster.peak:
        values = values / np.float32(raster.peak)
    if values.ndim == 3 and (values == values[..., :1]).all():
        values = values[..., 0]
    try:
        pixels = unit_image(values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if raster.inverted:
        pixels = 1 - pixels
    if alpha is not None and alpha.min() == 0 < alpha.max():
        opacity = unit_range(alpha / alpha.max())[..., None]
        pixels = pixels * opacity + 0.5 * (1 - opacity)
    return Picture(pixels, raster.orientation, raster.spacing)

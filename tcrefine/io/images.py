"""Reading images as they are displayed."""

from pathlib import Path
from typing import NamedTuple

from tcrefine._types import Floats
from tcrefine.io.readers import read


class Picture(NamedTuple):
    pixels: Floats  # (H, W, channels) in [0, 1]
    orientation: int
    spacing: tuple[float, float] | None = None  # a pixel's width and height, in millimetres


def read_image(path: Path) -> Picture:
    record = read(path)
    if record.axes != "YXC":
        raise ValueError(f"{path} is a volume, where a 2D image is needed. Check the arguments.")
    spacing = (record.spacing[1], record.spacing[0]) if record.spacing else None
    return Picture(record.pixels, record.orientation, spacing)

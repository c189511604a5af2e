"""Reading the stored values of any image file, or of a .npy array."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from tcrefine._types import Array
from tcrefine.io.formats.tiffs import read_tiff
from tcrefine.io.rasters import Raster, known_orientation, split_alpha, turned
from tcrefine.io.values.limits import MAX_PIXELS, check_size

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "GIF", "PPM")
_AS_STORED = ("1", "L", "LA", "P", "RGB", "RGBA", "I", "I;16", "I;16B", "I;16L", "F")
_PNG_DEPTH = 24  # the byte that holds it


def _is_lossy_webp(content: bytes) -> bool:
    """A profile or other chunks may come before the picture's own."""
    at = 12
    while content[at : at + 4] not in (b"VP8 ", b"VP8L", b""):
        size = int.from_bytes(content[at + 4 : at + 8], "little")
        at += 8 + size + size % 2
    return content[at : at + 4] != b"VP8L"


def _peak(file: Any, head: bytes) -> int | None:
    """The largest value of a grey file that Pillow stretches to fill 8 or 16 bits."""
    if file.format == "PNG" and file.mode == "L" and head[_PNG_DEPTH] < 8:
        return int(2 ** head[_PNG_DEPTH] - 1)
    if file.format == "PPM" and file.mode in ("L", "I") and file.tile[0][0] != "raw":
        return int(file.tile[0][3][-1])
    return None


def _palette(image: Image.Image) -> Array:
    image.apply_transparency()
    palette = np.tile(np.array([0, 0, 0, 255], np.uint8), (256, 1))
    colours = np.reshape(image.getpalette("RGBA") or [], (-1, 4))
    palette[: len(colours)] = colours
    return palette


def _read_with_pillow(path: Path, head: bytes) -> Raster:
    with path.open("rb") as stream, Image.open(stream, formats=_FORMATS) as file:
        check_size(file.size)
        if file.format != "MPO" and getattr(file, "is_animated", False):
            raise ValueError("it is a stack of frames. Save one file for each.")
        peak = _peak(file, head)
        orientation = known_orientation(file.getexif().get(ExifTags.Base.Orientation))
        image = file if file.mode in _AS_STORED else file.convert("RGB")
        if file.format == "PNG" and head[_PNG_DEPTH] == 16 and file.mode in ("RGB", "RGBA", "LA"):
            # Pillow would keep only the high byte, which leaves four bits of 12-bit data.
            values = imagecodecs.png_decode(path.read_bytes())
        else:
            values = np.array(image)
        if peak:
            full = 255 if values.dtype == np.uint8 else 65535
            values = np.rint(values * (peak / full)).astype(values.dtype)
        values = turned(values, orientation)
        values, alpha = split_alpha(values, values.ndim == 3 and values.shape[2] in (2, 4))
        if alpha is None and image.mode not in ("1", "P") and "transparency" in image.info:
            shown = np.asarray(np.atleast_3d(values != image.info["transparency"]).any(2))
            alpha = shown.astype(np.uint8) * 255
        if alpha is not None and alpha.min() == alpha.max():
            alpha = None
        lossy = file.format in ("JPEG", "MPO")
        return Raster(
            values,
            alpha,
            _palette(image) if image.mode == "P" else None,
            peak=peak,
            orientation=orientation,
            lossy=lossy or (file.format == "WEBP" and _is_lossy_webp(path.read_bytes())),
        )


def stored_shape(path: Path) -> tuple[int, int] | None:
    """The height and width of a picture before its EXIF rotation, if that exchanges them."""
    with suppress(Exception), Image.open(path, formats=(*_FORMATS, "TIFF")) as file:
        if file.format == "PNG" and "exif" not in file.info:  # a search would decode it all
            return None
        if known_orientation((tags := file.getexif()).get(ExifTags.Base.Orientation)) > 4:
            return (tags[257], tags[256]) if file.format == "TIFF" else (file.height, file.width)
    return None


def read_npy(path: Path, shape: tuple[int, ...]) -> Raster:
    """An array's planes lie on the outer axis that leaves `shape`, or else on the shorter one."""
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(values.shape, 4 * MAX_PIXELS)
    while values.ndim > 2 and 1 in values.shape:
        values = values.squeeze(values.shape.index(1))
    if values.ndim == 3 and len(values) == 0:  # a detector found nothing
        values = np.zeros(values.shape[1:], values.dtype)
    if values.dtype.kind not in "buif" or values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"it is {values.dtype} {values.shape}, not an array with 2 or 3 axes.")
    if values.ndim == 2:
        return Raster(np.array(values))
    last, first = values.shape[:2] == shape[:2], values.shape[1:] == shape[:2]
    if first if first != last else values.shape[0] < values.shape[2]:
        return Raster(np.array(np.moveaxis(values, 0, 2)), planes="channels")
    opaque = values.shape[2] == 3 or (values.shape[2] == 4 and (values[..., 3] == 255).all())
    if opaque and values.dtype == np.uint8 and values.max() > 1:
        return Raster(np.array(values[..., :3]))
    return Raster(np.array(values), planes="channels")


def read_picture(path: Path, _shape: tuple[int, ...]) -> Raster:
    """By its content, since a picture's ending is often wrong."""
    with path.open("rb") as stream:
        head = stream.read(64)
    return read_tiff(path) if head[:4] in _TIFF_MARKS else _read_with_pillow(path, head)

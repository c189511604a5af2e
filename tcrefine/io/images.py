"""Reading image files, as they are displayed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, UnidentifiedImageError

from tcrefine._types import Array, Floats
from tcrefine.arrays.limits import MAX_PIXELS, check_size
from tcrefine.arrays.pixels import unit_image, unit_range

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
_AS_STORED = ("1", "L", "LA", "P", "RGB", "RGBA", "I", "I;16", "I;16B", "I;16L", "F")


class Raster(NamedTuple):
    """A file's values, turned the way that it is displayed."""

    values: Array  # (H, W) or (H, W, channels); indices if there is a palette
    alpha: Array | None = None
    palette: Array | None = None  # (N, 3)
    orientation: int = 1  # the EXIF turn that was applied
    lossy: bool = False


class Picture(NamedTuple):
    pixels: Floats  # (H, W, channels) in [0, 1]
    orientation: int


def turned(values: Array, orientation: int) -> Array:
    """Apply an EXIF orientation, 1 to 8."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    return values[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one error that names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} is over the limit of {MAX_PIXELS // 10**6} million pixels. Shrink it."
        ) from None
    except UnidentifiedImageError:
        raise ValueError(
            f"Cannot read {path} as {kind}: it is damaged, or in another format."
        ) from None
    except Exception as error:  # decoders raise many types on damaged data
        raise ValueError(f"Cannot read {path} as {kind}: {error}") from None


def _split_alpha(values: Array, has_alpha: bool) -> tuple[Array, Array | None]:
    if not has_alpha:
        return values, None
    return values[..., 0] if values.shape[2] == 2 else values[..., :-1], values[..., -1]


def _read_tiff(path: Path) -> Raster | None:
    """Pillow cannot hold deep or many-channel TIFFs. It reads the rest, for which this is None."""
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        check_size((page.imagelength, page.imagewidth))
        planes = [n for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YX"]
        if np.prod(planes) > 1 and not set(series.axes) <= set("YXSC") and np.prod(planes) > 4:
            raise ValueError("it is a stack of images. Save one file for each, or a NIfTI volume.")
        if page.photometric not in (1, 2) or page.bitspersample < 8:
            return None
        check_size(series.shape, 4 * MAX_PIXELS)
        values = np.moveaxis(series.asarray(), [series.axes.index(a) for a in "YX"], [0, 1])
        values = (
            values.reshape(*values.shape[:2], -1)
            if np.prod(planes) > 1
            else values.reshape(values.shape[:2])
        )
        has_alpha = page.samplesperpixel in (2, 4) and any(page.extrasamples)
        orientation = int(page.tags.valueof("Orientation", 1))
        values, alpha = _split_alpha(turned(values, orientation), has_alpha)
        return Raster(values, alpha, None, orientation, page.compression in (6, 7))


def _read_with_pillow(path: Path, head: bytes) -> Raster:
    # Given a path, Pillow maps a plain TIFF into memory, and then scrambles a rotated one.
    with path.open("rb") as stream, Image.open(stream, formats=_FORMATS) as file:
        check_size(file.size)
        orientation = file.getexif().get(ExifTags.Base.Orientation, 1)
        deep_png = file.format == "PNG" and head[24] == 16 and file.mode in ("RGB", "RGBA", "LA")
        image = file if file.mode in _AS_STORED else file.convert("RGB")
        # Pillow would keep only the high byte, which leaves four bits of 12-bit data.
        values = imagecodecs.png_decode(path.read_bytes()) if deep_png else np.array(image)
        if file.format != "TIFF":  # Pillow turns those by itself
            values = turned(values, orientation)
        values, alpha = _split_alpha(values, values.ndim == 3 and values.shape[2] in (2, 4))
        palette = None
        if image.mode == "P":
            palette = np.zeros((256, 3), np.uint8)
            colours = np.reshape(image.getpalette() or [], (-1, 3))
            palette[: len(colours)] = colours
        lossy = file.format in ("JPEG", "MPO") or (file.format == "WEBP" and b"VP8L" not in head)
        return Raster(values, alpha, palette, orientation, lossy)


def read_array(path: Path) -> Array:
    """A .npy file's numbers, without any outer axes of length 1."""
    with reading(path, "a .npy array of numbers (pickled objects are never loaded)"):
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        check_size(values.shape, 4 * MAX_PIXELS)
        while values.ndim > 2 and 1 in (values.shape[0], values.shape[-1]):
            values = values[0] if values.shape[0] == 1 else values[..., 0]
        if values.dtype.kind not in "buif" or values.ndim not in (2, 3) or not values.size:
            raise ValueError(f"it is {values.dtype} {values.shape}, not an array with 2 or 3 axes.")
        # The channels are the shorter of the outer axes.
        first = values.ndim == 3 and values.shape[0] < values.shape[2]
        return np.array(np.moveaxis(values, 0, 2) if first else values)


def read_raster(path: Path) -> Raster:
    if path.suffix.lower() == ".npy":
        return Raster(read_array(path))
    with reading(path, "a PNG, JPEG, TIFF, BMP or WebP image"):
        with path.open("rb") as stream:
            head = stream.read(64)
        return (_read_tiff(path) if head[:4] in _TIFF_MARKS else None) or _read_with_pillow(
            path, head
        )


def read_image(path: Path) -> Picture:
    """Transparent parts are laid on grey, so that colours hidden under them count for nothing."""
    raster = read_raster(path)
    values = raster.values if raster.palette is None else raster.palette[raster.values]
    if values.ndim == 3 and (values == values[..., :1]).all():
        values = values[..., 0]
    try:
        pixels = unit_image(values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if raster.alpha is not None and raster.alpha.min() == 0 < raster.alpha.max():
        opacity = unit_range(raster.alpha / raster.alpha.max())[..., None]
        pixels = pixels * opacity + 0.5 * (1 - opacity)
    return Picture(pixels, raster.orientation)

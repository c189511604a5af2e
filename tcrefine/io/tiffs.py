"""TIFF files: their axes, their lookup tables and their pixel size."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT

from tcrefine._types import Array
from tcrefine.io.rasters import Planes, Raster, known_orientation, split_alpha, turned
from tcrefine.values.limits import MAX_PIXELS, check_size

_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG)
_MILLIMETRES = {
    "nm": 1e-6,
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1e-3),
    **dict.fromkeys(("mm", "millimeter"), 1.0),
    **dict.fromkeys(("cm", "centimeter"), 10.0),
    **dict.fromkeys(("m", "meter"), 1000.0),
    "inch": 25.4,
}


def _stated_sizes(file: Any) -> list[tuple[float, str]]:
    """A pixel's width and height, each with its unit."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[0].attrib
        sizes = (f"PhysicalSize{axis}" for axis in "XY")
        return [(float(pixels[size]), pixels.get(f"{size}Unit", "um")) for size in sizes]
    page, imagej = file.pages.first, file.imagej_metadata or {}
    # Dots per inch are a printing default in most files, so only ImageJ's inches count.
    unit = "" if page.resolutionunit == RESUNIT.INCH else RESUNIT(page.resolutionunit).name
    unit = imagej.get("unit", unit)
    (across, width), (down, height) = (page.tags[f"{axis}Resolution"].value for axis in "XY")
    return [(width / across, unit), (height / down, imagej.get("yunit", unit))]


def _spacing(file: Any, orientation: int) -> tuple[float, float] | None:
    try:
        x, y = (size * _MILLIMETRES[str(unit).lower()] for size, unit in _stated_sizes(file))
    except (LookupError, TypeError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return None
    if not (0 < x < math.inf and 0 < y < math.inf):
        return None
    return (x, y) if orientation > 4 else (y, x)


def _palette(page: Any) -> Array | None:
    if page.photometric != PHOTOMETRIC.PALETTE:
        return None
    colours = page.colormap.T
    colours = colours >> 8 if colours.max() > 255 else colours  # some writers store 8 bits
    return np.pad(colours.astype(np.uint8), ((0, 0), (0, 1)), constant_values=255)


def _planes(file: Any, axes: str, values: Array) -> Planes:
    if not set(axes) <= set("YXSC"):
        return "pages"
    page = file.pages.first
    if "C" in axes or not (page.photometric == PHOTOMETRIC.RGB or any(page.extrasamples)):
        return "channels"
    # tifffile calls any three or four planes of an array RGB or RGBA.
    stacked = (values.shape[2] == 4 or values.max() < 64) if axes[0] == "S" else values.max() <= 1
    return "channels" if file.is_shaped and stacked else "colours"


def _fax_bits(path: Path, inverted: bool) -> Array:
    """Pillow has the codec, but gives the bits as displayed, and already turned."""
    with path.open("rb") as stream, Image.open(stream, formats=["TIFF"]) as image:
        return np.asarray(np.array(image) != inverted)


def read_tiff(path: Path) -> Raster | None:
    """None for a picture in another colour space, such as CMYK, which Pillow converts."""
    with tifffile.TiffFile(path) as file:
        first, page = file.series[0], file.pages.first
        check_size((page.imagelength, page.imagewidth))
        # Pages that were written one at a time each make a series. Previews are smaller.
        series = [other for other in file.series if other.shape == first.shape]
        shape, axes = (len(series), *first.shape), "I" + first.axes
        check_size(shape, 4 * MAX_PIXELS)
        kept = [(n, axis) for n, axis in zip(shape, axes, strict=True) if n > 1 or axis in "YX"]
        shape, axes = tuple(n for n, _ in kept), "".join(axis for _, axis in kept)
        if page.photometric not in _PLAIN and set(axes) <= set("YXS"):
            return None
        orientation = known_orientation(page.tags.valueof("Orientation"))
        inverted = page.photometric == PHOTOMETRIC.MINISWHITE
        if page.compression in _FAX and axes == "YX":
            values = _fax_bits(path, inverted)
        else:
            values = np.stack([part.asarray() for part in series]).reshape(shape)
            values = np.moveaxis(values, [axes.index(axis) for axis in "YX"], [0, 1])
            values = turned(values, orientation)
        values = values if values.ndim == 2 else values.reshape(*values.shape[:2], -1)
        planes = _planes(file, axes, values)
        has_alpha = planes != "pages" and page.samplesperpixel in (2, 4) and any(page.extrasamples)
        return Raster(
            *split_alpha(values, has_alpha),
            palette=_palette(page),
            planes=planes,
            peak=2**page.bitspersample - 1 if page.bitspersample in range(2, 8) else None,
            inverted=inverted,
            orientation=orientation,
            lossy=page.compression in _JPEG,
            spacing=_spacing(file, orientation),
        )

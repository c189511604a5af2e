"""TIFF files: their axes, their lookup tables, their pixel size and their place on a map."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC, RESUNIT

from tcrefine._types import Array, Bools
from tcrefine.io.formats.units import millimetres
from tcrefine.io.places import MapPlace
from tcrefine.io.rasters import Planes, Raster, check_held, known_orientation, split_alpha, turned
from tcrefine.io.values.limits import MAX_PIXELS, check_size

_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
# By number, since tifffile's names for them differ between its versions.
_UNCOMPRESSED, _FAX, _JPEG = 1, (2, 3, 4), (6, 7)
_REDUCED, _MASK = 1, 4  # bits of NewSubfileType
_GEO_TAGS, _NO_DATA = (33550, 33922, 34264, 34735, 34736, 34737, 50844), 42113
_DENSEST = 50_000  # no codec packs more bytes into one
_FEW_CHANNELS = 16


def _ome_sizes(file: Any, series: Any) -> list[tuple[float, str]]:
    images = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")
    pixels = images[file.series.index(series) if len(images) == len(file.series) else 0].attrib
    sizes = (f"PhysicalSize{axis}" for axis in "YX")
    return [(float(pixels[size]), pixels.get(f"{size}Unit", "um")) for size in sizes]


def _tagged_sizes(file: Any, series: Any) -> list[tuple[float, str]]:
    page, imagej = series.keyframe, file.imagej_metadata or {}
    # Dots per inch are a printing default in most files, so only ImageJ's inches count.
    unit = "" if page.resolutionunit == RESUNIT.INCH else RESUNIT(page.resolutionunit).name
    unit = imagej.get("unit", unit)
    (across, width), (down, height) = (page.tags[f"{axis}Resolution"].value for axis in "XY")
    return [(height / down, imagej.get("yunit", unit)), (width / across, unit)]


def _spacing(file: Any, series: Any, orientation: int) -> tuple[float, float] | None:
    for stated in (_ome_sizes, _tagged_sizes):
        with suppress(LookupError, TypeError, ValueError, ArithmeticError, ElementTree.ParseError):
            y, x = (size * (millimetres(str(unit)) or 0) for size, unit in stated(file, series))
            if 0 < x < math.inf and 0 < y < math.inf:
                return (x, y) if orientation > 4 else (y, x)
    return None


def _place(page: Any, orientation: int) -> MapPlace | None:
    tags = []
    for tag in (page.tags[code] for code in _GEO_TAGS if code in page.tags):
        value = tag.value.encode() if isinstance(tag.value, str) else tag.value
        value = value if isinstance(value, bytes) else tuple(np.ravel(value).tolist())
        tags.append((tag.code, int(tag.dtype), len(value), value))
    return MapPlace(tuple(tags), orientation) if tags else None


def _palette(page: Any) -> Array | None:
    if page.photometric != PHOTOMETRIC.PALETTE:
        return None
    colours = page.colormap.T
    colours = colours >> 8 if colours.max() > 255 else colours  # some writers store 8 bits
    return np.pad(colours.astype(np.uint8), ((0, 0), (0, 1)), constant_values=255)


def _image_parts(file: Any) -> tuple[Any, list[Any]]:
    """The image's series, and the series or pages that hold it: no thumbnail and no mask."""
    if not len(file.pages):
        raise ValueError("it holds no image. It is cut off or damaged.")
    full = [s for s in file.series if not s.keyframe.subfiletype & (_REDUCED | _MASK)]
    full = full or [s for s in file.series if not s.keyframe.subfiletype & _MASK]
    first = max(full, key=lambda s: s.keyframe.imagelength * s.keyframe.imagewidth)
    # Pages that were written one at a time each make a series.
    return first, [other for other in full if other.shape == first.shape]


def _check_data(file: Any, series: Any) -> None:
    page, size = series.keyframe, file.filehandle.size
    if any(part is None for part in series.pages):
        raise ValueError("some of its planes are missing. Save it as one file.")
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise ValueError("its header lists too few strips or tiles. It is damaged.")
    check_held(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))), size)
    plain = page.compression == _UNCOMPRESSED and all(page.databytecounts)
    if not series.is_multifile and page.compression not in _FAX:
        declared = series.size * page.bitspersample // 8 // (3 if page.is_subsampled else 1)
        check_held(declared, size if plain else size * _DENSEST)


def _axes(shape: tuple[int, ...], axes: str) -> tuple[tuple[int, ...], str]:
    """Axes of length 1 count for nothing, and a short last one is channels whatever its name.

    Writers take an array's last two axes as a page, so (H, W, 2) becomes H pages, 2 pixels wide.
    """
    long = tuple(n for n in shape if n > 1)
    if "S" not in axes or shape[axes.index("S")] == 1:
        if len(long) == 2:
            return long, "YX"
        side = min(long[:2], default=0)
        most = max(_FEW_CHANNELS, side // 4) if "Q" in axes else _FEW_CHANNELS  # Q has no name
        if len(long) == 3 and long[2] <= min(most, side / 2):
            return long, "YXC"
    kept = [(n, axis) for n, axis in zip(shape, axes, strict=True) if n > 1 or axis in "YX"]
    return tuple(n for n, _ in kept), "".join(axis for _, axis in kept)


def _planes(file: Any, page: Any, axes: str, values: Array) -> Planes:
    if not set(axes) <= set("YXSC"):
        return "pages"
    grey = page.photometric in _PLAIN and page.photometric != PHOTOMETRIC.RGB
    if "C" in axes or (grey and not any(page.extrasamples)):
        return "channels"
    # tifffile calls any three or four planes of an array RGB or RGBA.
    stacked = (values.shape[2] == 4 or values.max() < 64) if axes[0] == "S" else values.max() <= 1
    return "channels" if file.is_shaped and stacked else "colours"


def _by_pillow(path: Path, page: Any, mode: str) -> Array:
    """Pillow has the fax codecs and other colour spaces. It gives them as displayed, and turned."""
    # Given a path, it maps a plain TIFF into memory, and then scrambles a rotated one.
    with path.open("rb") as stream, Image.open(stream, formats=["TIFF"]) as image:
        image.seek(page.index)
        return np.array(image.convert(mode))


def _unknown(file: Any, page: Any, values: Array, orientation: int) -> Bools | None:
    """Pixels that hold its no-data value, or that its transparency mask leaves out."""
    unknown = []
    with suppress(KeyError, ValueError):
        marked = np.atleast_3d(values == float(str(page.tags[_NO_DATA].value).replace(",", ".")))
        # In unsigned data the mark is an ordinary level, such as 0, that one band may have.
        unknown.append(marked.all(2) if values.dtype.kind == "u" else marked.any(2))
    for other in (series.keyframe for series in file.series):
        if other.subfiletype == _MASK and other.shape == (page.imagelength, page.imagewidth):
            unknown.append(turned(other.asarray() == 0, orientation))
    return np.asarray(np.any(unknown, axis=0)) if unknown else None


def read_tiff(path: Path) -> Raster:
    with tifffile.TiffFile(path) as file:
        first, parts = _image_parts(file)
        page = first.keyframe
        check_size((page.imagelength, page.imagewidth))
        check_size((len(parts), *first.shape), 4 * MAX_PIXELS)
        _check_data(file, first)
        shape, axes = _axes((len(parts), *first.shape), "I" + first.axes)
        orientation = known_orientation(page.tags.valueof("Orientation"))
        inverted, lossy = page.photometric == PHOTOMETRIC.MINISWHITE, page.compression in _JPEG
        decoded = page.compression == _JPEG[1] and page.photometric == PHOTOMETRIC.YCBCR
        if converted := not (page.photometric in _PLAIN or decoded) and set(axes) <= set("YXS"):
            values = _by_pillow(path, page, "RGB")
        elif page.compression in _FAX and axes == "YX":
            values = _by_pillow(path, page, "1") != inverted
        else:
            values = np.stack([part.asarray() for part in parts]).reshape(shape)
            values = np.moveaxis(values, [axes.index(axis) for axis in "YX"], [0, 1])
            values = turned(values, orientation)
        values = values if values.ndim == 2 else values.reshape(*values.shape[:2], -1)
        planes = "colours" if converted else _planes(file, page, axes, values)
        has_alpha = page.samplesperpixel in (2, 4) and any(page.extrasamples)
        values, alpha = split_alpha(values, has_alpha and planes != "pages" and not converted)
        return Raster(
            values,
            alpha,
            palette=_palette(page),
            planes=planes,
            peak=2**page.bitspersample - 1 if page.bitspersample in range(2, 8) else None,
            inverted=inverted,
            orientation=orientation,
            lossy=lossy,
            spacing=_spacing(file, first, orientation),
            place=_place(page, orientation),
            unknown=_unknown(file, page, values, orientation),
        )

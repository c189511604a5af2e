"""Writing a picture's labels or probabilities, as an image file or a .npy array."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from tcrefine._types import Array
from tcrefine.io.places import MapPlace
from tcrefine.io.rasters import Raster, turned

_TYPES = {".bmp": ["u1"], ".png": ["u1", "u2"]}


def _narrowed(labels: Array, suffix: str) -> Array:
    if labels.dtype == bool:
        return labels
    low, high = int(labels.min()), int(labels.max())
    for dtype in _TYPES.get(suffix, ["u1", "u2", "i4"]):
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return labels.astype(dtype)
    raise ValueError(f"{suffix} cannot hold labels from {low} to {high}. Write .npy instead.")


def write_npy(path: Path, raster: Raster) -> None:
    with path.open("wb") as stream:
        np.save(stream, raster.values)


def write_picture(path: Path, raster: Raster) -> None:
    values, palette, suffix = raster.values, raster.palette, path.suffix.lower()
    if values.dtype.kind == "f":
        if values.ndim == 3:
            raise ValueError(f"{suffix} cannot hold the probabilities of classes. Write .tif.")
        values = np.rint(values * 255)
    values = _narrowed(values, suffix)
    image = Image.fromarray(values)
    if palette is not None and values.dtype == np.uint8:
        image.putpalette(palette[:256, :3].tobytes())
        if suffix == ".png" and palette[:256, 3].min() < 255:
            image.info["transparency"] = palette[:256, 3].tobytes()
    image.save(path)


def write_tiff(path: Path, raster: Raster) -> None:
    values, soft = raster.values, raster.values.dtype.kind == "f"
    values = values if soft else _narrowed(values, path.suffix.lower())
    tags, colours = [], None
    if isinstance(raster.place, MapPlace):
        tags, turn = list(raster.place.tags), raster.place.orientation
        if turn != 1:
            values = turned(values, {6: 8, 8: 6}.get(turn, turn))
            tags.append((274, 3, 1, turn))
    if raster.palette is not None and values.dtype == np.uint8:
        colours = np.zeros((3, 256), np.uint16)
        colours[:, : len(raster.palette)] = raster.palette[:256, :3].T * np.uint16(257)
    kind = "rgb" if values.ndim == 3 and not soft else "minisblack"
    tifffile.imwrite(
        path,
        values,
        photometric=kind if colours is None else "palette",
        planarconfig="contig" if values.ndim == 3 else None,
        colormap=colours,
        compression=None if values.dtype == bool else "zlib",
        extratags=[(*tag, True) for tag in tags],
        metadata=None,
    )

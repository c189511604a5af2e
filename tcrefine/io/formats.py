"""The table from a file's ending to its reader and its writer."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from tcrefine.io.decoding import read_npy, read_picture
from tcrefine.io.encoding import write_npy, write_picture, write_tiff
from tcrefine.io.nifti import read_nifti, write_nifti
from tcrefine.io.rasters import Raster, reading


@dataclass(frozen=True)
class Format:
    kind: str  # what an error calls it
    read: Callable[[Path, tuple[int, ...]], Raster]  # given the shape that is expected, if any
    write: Callable[[Path, Raster], None] | None = None
    scans: str | None = None  # if it holds scans, the ending that their masks get

    def raster(self, path: Path, shape: tuple[int, ...] = ()) -> Raster:
        with reading(path, self.kind):
            raster = self.read(path, shape)
        for note in raster.notes:
            warnings.warn(note, stacklevel=2)
        return raster


_PICTURE = Format("a PNG, JPEG, TIFF, BMP or WebP image", read_picture)
FORMATS = {
    **dict.fromkeys((".png", ".bmp"), replace(_PICTURE, write=write_picture)),
    **dict.fromkeys((".tif", ".tiff"), replace(_PICTURE, write=write_tiff)),
    **dict.fromkeys((".jpg", ".jpeg", ".jfif", ".webp", ".gif", ".pgm", ".ppm"), _PICTURE),
    ".npy": Format(
        "a .npy array of numbers (pickled objects are never loaded)", read_npy, write_npy
    ),
    **dict.fromkeys(
        (".nii", ".nii.gz"), Format("a NIfTI volume", read_nifti, write_nifti, ".nii.gz")
    ),
}
WRITTEN = tuple(ending for ending, row in FORMATS.items() if row.write)


def ending_of(path: Path) -> str:
    """The longest ending in the table that it has, or none."""
    parts = path.name.lower().split(".")[1:]
    return next((end for n in (2, 1) if (end := "." + ".".join(parts[-n:])) in FORMATS), "")


def bare_name(path: Path) -> str:
    """Its name without its format's ending."""
    return path.name[: -len(ending)] if (ending := ending_of(path)) else path.stem


def format_of(path: Path) -> Format:
    return FORMATS.get(ending_of(path), _PICTURE)

"""The table from a file's ending to its reader and its writer."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from tcrefine.io.annotations.drawings import holder, read_drawing
from tcrefine.io.formats.decoding import read_npy, read_picture
from tcrefine.io.formats.dicom import read_dicom
from tcrefine.io.formats.encoding import write_npy, write_picture, write_tiff
from tcrefine.io.formats.nifti import read_nifti, write_nifti
from tcrefine.io.formats.nrrds import read_nrrd, write_nrrd
from tcrefine.io.formats.series import ENDINGS as DICOM_ENDINGS
from tcrefine.io.formats.series import is_dicom
from tcrefine.io.rasters import Raster, reading


@dataclass(frozen=True)
class Format:
    kind: str  # what an error calls it
    read: Callable[[Path, tuple[int, ...]], Raster]  # given the shape that is expected, if any
    write: Callable[[Path, Raster], None] | None = None
    scans: str | None = None  # if it holds scans, the ending that their masks get
    series: bool = False  # whether a folder of its files may be one volume
    drawn: bool = False  # whether it holds shapes, and so never an image

    def raster(self, path: Path, shape: tuple[int, ...] = ()) -> Raster:
        if not (holder(path).is_file() or path.is_dir()):
            raise FileNotFoundError(f"{path} is not a file. Check the path.")
        with reading(path, self.kind):
            raster = self.read(path, shape)
        for note in raster.notes:
            warnings.warn(note, stacklevel=2)
        return raster


_PICTURE = Format("a PNG, JPEG, TIFF, BMP or WebP image", read_picture)
_NRRD = Format("NRRD", read_nrrd, scans=".nrrd")
_DICOM = Format("DICOM", read_dicom, scans=".nii.gz", series=True)
_JSON = Format("labelme, COCO or GeoJSON labels", read_drawing, drawn=True)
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
    **dict.fromkeys((".nrrd", ".seg.nrrd"), replace(_NRRD, write=write_nrrd)),
    **dict.fromkeys((".nhdr", ".seg.nhdr"), _NRRD),
    **dict.fromkeys(DICOM_ENDINGS, _DICOM),
    **dict.fromkeys((".json", ".geojson"), _JSON),
}
WRITTEN = tuple(ending for ending, row in FORMATS.items() if row.write)


def ending_of(path: Path) -> str:
    """The longest ending in the table that it has, or none."""
    parts = path.name.lower().split(".")[1:]
    return next((end for n in (2, 1) if (end := "." + ".".join(parts[-n:])) in FORMATS), "")


def bare_name(path: Path) -> str:
    """Its name without its format's ending."""
    if ending := ending_of(path):
        return path.name[: -len(ending)]
    # A DICOM file or series is often named by numbers with dots between them.
    return Path(os.path.abspath(path)).name if path.is_dir() or is_dicom(path) else path.stem


def format_of(path: Path) -> Format:
    if holder(path) != path:
        return _JSON
    if path.is_dir():
        return _DICOM
    return FORMATS.get(ending_of(path)) or (_DICOM if is_dicom(path) else _PICTURE)

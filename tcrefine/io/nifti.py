"""NIfTI files."""

import gzip
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import voxel_sizes
from numpy.lib.recfunctions import structured_to_unstructured

from tcrefine._types import Array
from tcrefine.io.places import Grid
from tcrefine.io.rasters import MOST_MODALITIES, Planes, Raster, check_held, inflated, on_grid
from tcrefine.io.values.limits import MAX_VOXELS, check_size

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the low three bits of xyzt_units
# All that an output takes from its input's header. The rest can name the patient.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def _affine(file: Any) -> tuple[Array, str | None]:
    """The affine to go by, and a note if the header contradicts itself."""
    header, rank = file.header, min(len(file.shape), 3)
    stated = np.r_[header["pixdim"][1 : rank + 1], voxel_sizes(file.affine)[rank:]]
    if not (header["sform_code"] or header["qform_code"]):  # it says nothing of flips
        return np.diag([*stated, 1]), None
    implied = voxel_sizes(file.affine)
    if np.allclose(stated, implied, rtol=0.01, atol=0):
        return file.affine, None
    affine = file.affine
    if np.allclose(implied, 1):  # nobody filled the sform in
        affine = header.get_qform() if header["qform_code"] else affine * [*stated, 1]
    sform, pixdim, chosen = (
        " x ".join(f"{size:.4g}" for size in sizes)
        for sizes in (implied, stated, voxel_sizes(affine))
    )
    return affine, (
        f"a header gives the spacing as {sform} in its sform and as {pixdim} in its pixdim; "
        f"{chosen} is used. If that is wrong, mend the header."
    )


def _voxels(path: Path, file: Any) -> Array:
    needed = file.dataobj.offset + math.prod(file.shape) * file.get_data_dtype().itemsize
    if path.suffix.lower() != ".gz":
        check_held(needed, path.stat().st_size)
        return np.asarray(file.dataobj)
    # nibabel stops at the last voxel, and so never comes to the checksum.
    with gzip.open(path) as stream, inflated(stream, needed, needed) as content:
        return np.asarray(type(file).from_stream(content).dataobj)


def read_nifti(path: Path, _shape: tuple[int, ...]) -> Raster:
    file: Any = nibabel.load(path, mmap=False)
    if len(file.shape) < 2 or min(file.shape) < 1 or sum(n > 1 for n in file.shape[3:]) > 1:
        raise ValueError(f"its shape is {file.shape}. Save each 3D volume by itself.")
    check_size(file.shape, MAX_VOXELS)
    values = _voxels(path, file)
    planes: Planes = "pages" if (*file.shape, 1, 1)[3] > MOST_MODALITIES else "channels"
    if values.dtype.names:
        values, planes = structured_to_unstructured(values)[..., :3], "colours"
    if values.dtype.kind not in "buif":
        raise ValueError(f"its voxels are {values.dtype}, not plain numbers.")
    values = values.reshape(*(*file.shape, 1)[:3], -1)
    affine, note = _affine(file)
    unit = _MILLIMETRES.get(int(file.header["xyzt_units"]) & 7, 1)
    coded = bool(file.header["sform_code"] or file.header["qform_code"])
    grid = Grid.of(affine, values.shape[:3], stated=coded, unit=unit)
    raster = on_grid(values, replace(grid, header=file.header), planes)
    return raster._replace(notes=(note,) if note else ())


def write_nifti(path: Path, raster: Raster) -> None:
    """With the axes and geometry of its source, and nothing else of it."""
    grid = raster.place
    assert isinstance(grid, Grid)
    values = grid.as_stored(raster.values if raster.volume else raster.values[:, :, None])
    if not isinstance(grid.header, nibabel.Nifti1Header):
        file: Any = nibabel.Nifti1Image(values, grid.stored_affine, dtype=values.dtype)
        file.header.set_xyzt_units("mm")
    else:
        if values.ndim == 3 and math.prod(shape := grid.header.get_data_shape()) == values.size:
            values = values.reshape(shape)
        header = type(grid.header)()
        header.set_data_shape(values.shape)
        header.set_data_dtype(values.dtype)
        for field in _GEOMETRY:
            header[field] = grid.header[field]
        header["xyzt_units"] &= 0x3F  # libraries refuse the spare bits
        second = isinstance(header, nibabel.Nifti2Header)
        file = (nibabel.Nifti2Image if second else nibabel.Nifti1Image)(values, None, header)
    file.to_filename(path)

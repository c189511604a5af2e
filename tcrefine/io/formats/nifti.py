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
from tcrefine.io.documents import description
from tcrefine.io.places import Grid, unsheared
from tcrefine.io.rasters import (
    MOST_MODALITIES,
    TIMED,
    Planes,
    Raster,
    check_held,
    inflated,
    on_grid,
)
from tcrefine.io.values.limits import MAX_VOXELS, check_size

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the low three bits of xyzt_units
_SCANNER, _ALIGNED = 1, 2  # codes of a transform; higher ones are templates
# All that an output takes from its input's header. The rest can name the patient.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def _affine(file: Any) -> Array:
    """Sizes are the scanner's: an sform may lead to a template, or never have been filled in."""
    header, rank = file.header, min(len(file.shape), 3)
    implied = voxel_sizes(file.affine)
    stated = np.r_[header["pixdim"][1 : rank + 1], implied[rank:]]
    if not (header["sform_code"] or header["qform_code"]):  # it says nothing of flips
        return np.diag([*stated, 1])
    mapped = header["sform_code"] > _ALIGNED
    if np.allclose(stated, implied, rtol=0.01, atol=0) or (np.allclose(stated, 1) and not mapped):
        return np.asarray(file.affine)
    if mapped or np.allclose(implied, 1) or header["sform_code"] > header["qform_code"] == _SCANNER:
        own = header.get_qform() if header["qform_code"] else file.affine * [*stated / implied, 1]
        return np.asarray(own)
    sform, pixdim = (" x ".join(f"{size:.4g}" for size in sizes) for sizes in (implied, stated))
    raise ValueError(
        f"its spacing is {sform} by its sform and {pixdim} by its pixdim. Mend the wrong one."
    )


def _is_timed(path: Path, header: Any) -> bool:
    """By its header, unless its data set lists that many modalities."""
    unit, step = header["xyzt_units"] & 0x38, header["pixdim"][4]
    # ITK gives a step of one second to any fourth axis.
    timed = unit in (16, 24) or (unit == 8 and step not in (0, 1))
    if not timed or (count := (*header.get_data_shape(), 1, 1)[3]) == 1:
        return False
    return bool(count != len(description(path.parent).get("modality") or ()))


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
    if _is_timed(path, file.header):
        raise ValueError(f"{TIMED} If they are modalities, name those files _0000, _0001, ...")
    values = _voxels(path, file)
    planes: Planes = "pages" if (*file.shape, 1, 1)[3] > MOST_MODALITIES else "channels"
    if values.dtype.names:
        values, planes = structured_to_unstructured(values)[..., :3], "colours"
    if values.dtype.kind not in "buif":
        raise ValueError(f"its voxels are {values.dtype}, not plain numbers.")
    values = values.reshape(*(*file.shape, 1)[:3], -1)
    unit = _MILLIMETRES.get(int(file.header["xyzt_units"]) & 7, 1)
    coded = bool(file.header["sform_code"] or file.header["qform_code"])
    grid = Grid.of(_affine(file), values.shape[:3], stated=coded, unit=unit)
    return on_grid(values, replace(grid, header=file.header), planes)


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
        # Libraries refuse the spare bits, and a fourth axis here is no time.
        header["xyzt_units"] &= 0x3F if values.size == math.prod(values.shape[:3]) else 7
        second = isinstance(header, nibabel.Nifti2Header)
        file = (nibabel.Nifti2Image if second else nibabel.Nifti1Image)(values, None, header)
    sform, code = file.header.get_sform(coded=True)
    if code and not (file.header["qform_code"] or np.allclose(sform, unsheared(sform), atol=1e-4)):
        file.set_qform(unsheared(sform), _SCANNER, update_affine=False)  # else ITK refuses it
    file.to_filename(path)

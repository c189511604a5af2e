"""NIfTI volumes, read in one anatomical axis order and written back in their own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.orientations import apply_orientation, axcodes2ornt, io_orientation, ornt_transform

from tcrefine._files import atomic
from tcrefine._types import Array
from tcrefine.arrays.limits import MAX_VOXELS, check_size
from tcrefine.arrays.scans import Spacing
from tcrefine.io.images import reading

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


@dataclass(frozen=True)
class Volume:
    values: Array  # its axes run to the right, the front and the top (RAS)
    spacing: Spacing  # in millimetres
    file: Any  # the nibabel image, for its header
    axes: Array  # how its own axes map to ours


def read_volume(path: Path) -> Volume:
    with reading(path, "a NIfTI volume"):
        file: Any = nibabel.load(path, mmap=False)
        if not len(file.shape) >= 2 or np.prod(file.shape[3:]) > 1:
            raise ValueError(f"its shape is {file.shape}. Save each 3D volume by itself.")
        check_size(file.shape, MAX_VOXELS)
        values = np.asarray(file.dataobj).reshape((*file.shape, 1)[:3])
        if values.dtype.kind not in "buif":
            raise ValueError(f"its voxels are {values.dtype}, not plain numbers.")
        # A header with no orientation says nothing of flips, so its axes are taken as they are.
        oriented = file.header["sform_code"] or file.header["qform_code"]
        axes = io_orientation(file.affine) if oriented else axcodes2ornt("RAS")
        sizes = nibabel.affines.voxel_sizes(file.affine) * _MILLIMETRES.get(
            file.header.get_xyzt_units()[0], 1
        )
        if np.isnan(axes).any() or not (sizes > 0).all():
            raise ValueError("its affine is singular. Set the voxel spacing in its header.")
        x, y, z = sizes[np.argsort(axes[:, 0])].tolist()
        return Volume(apply_orientation(values, axes), (x, y, z), file, axes)


def read_mask_volume(path: Path, shape: tuple[int, ...] | None = None) -> Volume:
    """Whole numbers become integer labels, whatever type they were stored in."""
    volume = read_volume(path)
    values = volume.values
    if shape is not None and values.shape != shape:
        raise ValueError(
            f"{path} has shape {values.shape}, and its scan {shape}. Resample it onto the scan."
        )
    if values.dtype.kind == "f" and np.allclose(
        values, np.rint(values), rtol=0, atol=0.01 * (values.max() > 0.5)
    ):
        values = np.rint(values).astype(np.int32)
    return Volume(values, volume.spacing, volume.file, volume.axes)


def write_labels(path: Path, labels: Array, like: Volume, *, overwrite: bool) -> None:
    """Write labels in RAS order with the axes, affine and geometry of `like`."""
    dtype = np.result_type(*(np.min_scalar_type(int(v)) for v in (labels.min(), labels.max())))
    values = apply_orientation(labels.astype(dtype), ornt_transform(axcodes2ornt("RAS"), like.axes))
    header = like.file.header.copy()
    header.set_data_dtype(dtype)
    header["cal_min"] = header["cal_max"] = 0
    with atomic(path, overwrite=overwrite) as partial:
        type(like.file)(values.reshape(like.file.shape), None, header).to_filename(partial)

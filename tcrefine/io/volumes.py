"""NIfTI volumes, read in one anatomical axis order and written back in their own."""

import warnings
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import (
    apply_orientation,
    axcodes2ornt,
    inv_ornt_aff,
    io_orientation,
    ornt_transform,
)

from tcrefine._files import atomic
from tcrefine._types import Array
from tcrefine.io.levels import from_numbers
from tcrefine.io.rasters import reading
from tcrefine.values.limits import MAX_VOXELS, check_size

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_RAS = axcodes2ornt("RAS")
# What nibabel's users and ITK give a bare array.
_PLACEHOLDERS = (np.eye(4), np.diag([-1.0, -1, 1, 1]))
_SAME_PLACE = 0.25  # voxels
# All that an output takes from its input's header. The rest can name the patient.
_GEOMETRY = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


@dataclass(frozen=True)
class Volume:
    values: Array  # its axes run to the right, the front and the top (RAS)
    affine: Array  # from the indices of `values` to millimetres
    file: Any  # the nibabel image, for its header
    axes: Array  # how its own axes map to ours
    placed: bool  # whether its header has a real orientation

    @property
    def spacing(self) -> tuple[float, float, float]:
        """In millimetres."""
        x, y, z = voxel_sizes(self.affine).tolist()
        return x, y, z

    def as_stored(self, values: Array) -> Array:
        """Values on this grid, in the file's own axis order."""
        return np.asarray(apply_orientation(values, ornt_transform(_RAS, self.axes)))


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


def read_volume(path: Path) -> Volume:
    with reading(path, "a NIfTI volume"):
        file: Any = nibabel.load(path, mmap=False)
        if not len(file.shape) >= 2 or np.prod(file.shape[3:]) > 1:
            raise ValueError(f"its shape is {file.shape}. Save each 3D volume by itself.")
        check_size(file.shape, MAX_VOXELS)
        values = np.asarray(file.dataobj).reshape((*file.shape, 1)[:3])
        if values.dtype.kind not in "buif":
            raise ValueError(f"its voxels are {values.dtype}, not plain numbers.")
        affine, note = _affine(file)
        axes = io_orientation(affine)
        if np.isnan(axes).any() or not (voxel_sizes(affine) > 0).all():
            raise ValueError("its affine is singular. Set the voxel spacing in its header.")
        unit = _MILLIMETRES.get(file.header.get_xyzt_units()[0], 1)
    if note:
        warnings.warn(note, stacklevel=2)
    coded = file.header["sform_code"] or file.header["qform_code"]
    placed = bool(coded) and not any(np.allclose(affine, blank) for blank in _PLACEHOLDERS)
    affine = np.diag([unit, unit, unit, 1]) @ affine @ inv_ornt_aff(axes, values.shape)
    return Volume(apply_orientation(values, axes), affine, file, axes, placed)


def _offset(mask: Volume, scan: Volume) -> float:
    """The furthest that a voxel lies from its counterpart, in voxels."""
    corners = np.array(list(product(*((0, n) for n in scan.values.shape)))) - 0.5
    moved = apply_affine(np.linalg.solve(scan.affine, mask.affine), corners)
    return float(np.abs(moved - corners).max())


def _laid_on(mask: Volume, scan: Volume, path: Path) -> Volume:
    same_shape = mask.values.shape == scan.values.shape
    if same_shape and _offset(mask, scan) <= _SAME_PLACE:
        return mask
    stored = mask.as_stored(mask.values)
    by_voxel = stored.shape == scan.as_stored(scan.values).shape
    if not (by_voxel or same_shape):
        raise ValueError(
            f"{path} has shape {mask.file.shape}, and {scan.file.get_filename()} "
            f"{scan.file.shape}. Resample the first onto the second."
        )
    # A copied affine may have lost the units or the pixdim that went with it.
    if not (by_voxel and np.allclose(mask.file.affine, scan.file.affine, atol=1e-4)):
        if mask.placed and scan.placed:
            raise ValueError(
                f"{path} and {scan.file.get_filename()} lie in different places: their affines "
                f"are up to {_offset(mask, scan):.3g} voxels apart. Resample the first onto the "
                "second or, if they match voxel for voxel, save it with the second's affine."
            )
        whose = "the mask's header" if scan.placed else "a header"
        warnings.warn(
            f"{whose} has no real orientation, so the two volumes are matched voxel for voxel. "
            "Save both with the scan's affine to be sure.",
            stacklevel=3,
        )
    if not by_voxel:
        return replace(scan, values=mask.values)
    file = mask.file if mask.placed and not scan.placed else scan.file
    return replace(scan, values=apply_orientation(stored, scan.axes), file=file)


def read_mask_volume(path: Path, scan: Volume | None = None, kind: str = "auto") -> Volume:
    """Labels or probabilities, on the grid of `scan`."""
    mask = read_volume(path)
    mask = mask if scan is None else _laid_on(mask, scan, path)
    try:
        return replace(mask, values=from_numbers(mask.values, kind))
    except ValueError as error:
        raise ValueError(f"Cannot use {path} as a mask: {error}") from None


def write_labels(path: Path, labels: Array, like: Volume, *, overwrite: bool) -> None:
    """Write labels in RAS order with the axes and geometry of `like`, and nothing else of it."""
    dtype = np.result_type(*(np.min_scalar_type(int(v)) for v in (labels.min(), labels.max())))
    header = type(like.file.header)()
    header.set_data_shape(like.file.shape)
    header.set_data_dtype(dtype)
    for field in _GEOMETRY:
        header[field] = like.file.header[field]
    values = like.as_stored(labels.astype(dtype)).reshape(like.file.shape)
    with atomic(path, overwrite=overwrite) as partial:
        type(like.file)(values, None, header).to_filename(partial)

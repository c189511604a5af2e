"""Where a file's values lie in the world, and laying one file's values on another's."""

import warnings
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import Nifti1Header
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import (
    apply_orientation,
    axcodes2ornt,
    inv_ornt_aff,
    io_orientation,
    ornt_transform,
)

from tcrefine._types import Array

LPS = np.diag([-1.0, -1, 1, 1])  # from DICOM's and ITK's world to ours, and back
_UNCHANGED = axcodes2ornt("RAS")
_PLACEHOLDERS = (np.eye(4), LPS)  # what nibabel's users and ITK give a bare array
_SAME_PLACE = 0.25  # voxels


class MapPlace(NamedTuple):
    """A GeoTIFF's tags, each as (code, type, count, value), and the turn that they precede."""

    tags: tuple[tuple[int, int, int, Any], ...]
    orientation: int = 1


@dataclass(frozen=True, eq=False)
class Grid:
    """A scan's voxels. Our axes run to the right, the front and the top (RAS), but the one that
    is cut into slices comes last.

    A single plane is a picture: its axes keep their directions, and the thin one comes last.
    """

    stored_affine: Array  # from the file's own indices to millimetres
    stored_shape: tuple[int, ...]
    axes: Array  # how its own axes map to ours
    placed: bool  # whether it has a real orientation
    header: Any = None  # a NIfTI file's, or an NRRD file's geometry

    @classmethod
    def of(
        cls,
        affine: Array,
        shape: tuple[int, ...],
        *,
        stated: bool,
        unit: float = 1,
        columns_first: bool = False,
    ) -> "Grid":
        """`columns_first` says that a single plane's first axis runs along its rows."""
        sound = np.isfinite(affine).all() and (voxel_sizes(affine) > 0).all()
        if not sound or np.isnan(axes := io_orientation(affine)).any():
            raise ValueError("its affine is singular. Set the voxel spacing in its header.")
        if 1 in shape:
            thin = max(axis for axis in range(3) if shape[axis] == 1)
            plane = [axis for axis in range(3) if axis != thin][:: -1 if columns_first else 1]
            axes = np.c_[np.argsort([*plane, thin]), np.ones(3)]
        placed = stated and not any(np.allclose(affine, blank) for blank in _PLACEHOLDERS)
        return cls(np.diag([unit, unit, unit, 1]) @ affine, shape, axes, placed).across(None)

    def across(self, axis: int | None) -> "Grid":
        """Cut into sagittal (0), coronal (1) or axial (2) slices, or across the coarsest axis."""
        if 1 in self.stored_shape:
            return self
        axes = io_orientation(self.stored_affine)
        if axis is None:
            sizes = voxel_sizes(self.stored_affine)[np.argsort(axes[:, 0])]
            axis = int(np.flatnonzero(sizes > 0.99 * sizes.max())[-1])
        axes[:, 0] = np.argsort([*np.delete(range(3), axis), axis])[axes[:, 0].astype(int)]
        return replace(self, axes=axes)

    @property
    def to_stored(self) -> Array:
        """From our indices to the file's."""
        return np.asarray(inv_ornt_aff(self.axes, self.stored_shape))

    @property
    def affine(self) -> Array:
        """From our indices to millimetres."""
        return np.asarray(self.stored_affine @ self.to_stored)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in np.argsort(self.axes[:, 0]))

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(voxel_sizes(self.affine).tolist())

    def from_stored(self, values: Array) -> Array:
        return np.asarray(apply_orientation(values, self.axes))

    def as_stored(self, values: Array) -> Array:
        """Values on this grid, in the file's own axis order."""
        return np.asarray(apply_orientation(values, ornt_transform(_UNCHANGED, self.axes)))


Place = Grid | MapPlace


def _offset(move: Array, shape: tuple[int, ...]) -> float:
    """The furthest that `move` takes a voxel, in voxels. A plane's thickness means nothing."""
    corners = np.array(list(product(*((-0.5, n - 0.5) if n > 1 else (0,) for n in shape))))
    return float(np.abs(apply_affine(move, corners) - corners).max())


def _pasted(values: Array, move: Array, shape: tuple[int, ...]) -> Array | None:
    """Values on the whole grid, if they are a box that was cut from it."""
    start, shift = np.rint(move[:3, 3]).astype(int), np.eye(4)
    end, shift[:3, 3] = start + values.shape[:3], -start
    if start.min() < 0 or (end > shape).any():
        return None
    if _offset(shift @ move, values.shape[:3]) > _SAME_PLACE:
        return None
    return np.pad(values, [*zip(start, shape - end, strict=True), *[(0, 0)] * (values.ndim - 3)])


def _same_header(mask: Grid, scan: Grid) -> bool:
    """A copied affine may have lost the units or the pixdim that went with it."""
    first, second = (
        grid.header.get_best_affine()
        if isinstance(grid.header, Nifti1Header)
        else grid.stored_affine
        for grid in (mask, scan)
    )
    return bool(np.allclose(first, second, atol=1e-4))


def laid_on(
    values: Array, mask: Grid, scan: Grid, paths: tuple[Path, Path], *, cropped: bool = False
) -> Array:
    """Values on the grid `mask`, moved to `scan`. If `cropped`, they may cover only a box of it."""
    move = np.linalg.solve(scan.affine, mask.affine)
    turn = io_orientation(move)
    upright = np.asarray(apply_orientation(values, turn))
    move, same_shape = move @ inv_ornt_aff(turn, mask.shape), upright.shape[:3] == scan.shape
    if same_shape and _offset(move, scan.shape) <= _SAME_PLACE:
        return upright
    if cropped and (whole := _pasted(upright, move, scan.shape)) is not None:
        return whole
    by_voxel = mask.stored_shape == scan.stored_shape
    if not (by_voxel or mask.shape == scan.shape):
        raise ValueError(
            f"{paths[0]} has shape {mask.stored_shape}, and {paths[1]} {scan.stored_shape}. "
            "Resample the first onto the second."
        )
    if not (by_voxel and _same_header(mask, scan)):
        if mask.placed and scan.placed:
            raise ValueError(
                f"{paths[0]} and {paths[1]} lie in different places: their affines are up to "
                f"{_offset(move, scan.shape):.3g} voxels apart. Resample the first onto the "
                "second or, if they match voxel for voxel, save it with the second's affine."
            )
        whose = "the mask's header" if scan.placed else "a header"
        warnings.warn(
            f"{whose} has no real orientation, so the two volumes are matched voxel for voxel. "
            "Save both with the scan's affine to be sure.",
            stacklevel=3,
        )
    return scan.from_stored(mask.as_stored(values)) if by_voxel else values

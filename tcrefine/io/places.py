"""Where a file's values lie in the world, and laying one file's values on another's."""

from dataclasses import dataclass, replace
from itertools import permutations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import Nifti1Header
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from nibabel.orientations import (
    apply_orientation,
    axcodes2ornt,
    inv_ornt_aff,
    io_orientation,
    ornt_transform,
)

from tcrefine._types import Array
from tcrefine.io.values.limits import MAX_VOXELS, check_size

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
    header: Any = None  # a NIfTI file's, or an NRRD file's geometry. Only DICOM has None
    shuffled: bool = False  # whether its slices were numbered in another order than they lie in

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

    def covering(self, other: "Grid") -> "Grid":
        """Itself, the other or a box around both, if either may have been cropped."""
        if not _may_be_cropped(self, other):
            return self
        move = np.linalg.solve(self.stored_affine, other.stored_affine)
        ends = np.rint(apply_affine(move, [(0, 0, 0), np.subtract(other.stored_shape, 1)]))
        low, high = np.minimum(ends.min(0), 0), np.maximum(ends.max(0) + 1, self.stored_shape)
        check_size(shape := tuple((high - low).astype(int).tolist()), MAX_VOXELS)
        for grid in (self, other):
            if sorted(grid.shape) == sorted(shape):
                return grid
        return Grid.of(self.stored_affine @ from_matvec(np.eye(3), low), shape, stated=True)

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


def unsheared(affine: Array) -> Array:
    """As ITK places the slices of a tilted gantry: stacked along their normal."""
    axes, sides = np.linalg.qr(affine[:3, :3])
    return np.asarray(
        from_matvec(axes * np.sign(np.diag(sides)) * voxel_sizes(affine), affine[:3, 3])
    )


def _may_be_cropped(first: Grid, second: Grid) -> bool:
    """The smaller must say where it lies. A box that was cut from a bare array has its axes."""
    small, large = sorted((first, second), key=lambda grid: np.prod(grid.shape))
    alike = np.allclose(small.stored_affine[:3, :3], large.stored_affine[:3, :3])
    return sorted(small.shape) != sorted(large.shape) and small.placed and (large.placed or alike)


def _pasted(values: Array, move: Array, shape: tuple[int, ...]) -> Array | None:
    """Values on a grid that shares their voxels, if either box holds all that matters."""
    start = np.rint(move[:3, 3]).astype(int)
    if _offset(from_matvec(np.eye(3), -start) @ move, values.shape[:3]) > _SAME_PLACE:
        return None
    low, high = np.maximum(start, 0), np.minimum(start + values.shape[:3], shape)
    part = values[tuple(map(slice, low - start, high - start))]
    lost = part.shape[:3] != shape and np.count_nonzero(part) < np.count_nonzero(values)
    if (high <= low).any() or lost:
        return None
    return np.pad(part, [*zip(low, shape - high, strict=True), *[(0, 0)] * (values.ndim - 3)])


def _same_header(mask: Grid, scan: Grid) -> bool:
    """A copied affine may have lost the units, the pixdim or the shear that went with it."""
    first, second = (
        unsheared(
            grid.header.get_best_affine()
            if isinstance(grid.header, Nifti1Header)
            else grid.stored_affine
        )
        for grid in (mask, scan)
    )
    return bool(np.allclose(first, second, atol=1e-3))


def _orders(mask: Grid, scan: Grid) -> list[tuple[int, ...]]:
    """The ways in which the axes of a file with no geometry may be those of the other."""
    orders = {  # an axis of length 1 may go anywhere
        tuple(axis for axis in order if mask.stored_shape[axis] > 1): order
        for order in permutations(range(3))
        if tuple(mask.stored_shape[axis] for axis in order) == scan.stored_shape
    }
    # DICOM has no voxel order of its own, but ITK gives it ours.
    by_itk = (np.diag(mask.stored_affine)[:2] < 0).all()
    if mask.stored_shape == scan.stored_shape and (scan.header is not None or by_itk):
        return [(0, 1, 2)]
    return [*orders.values()] * (1 + scan.shuffled)


def laid_on(
    values: Array, mask: Grid, scan: Grid, paths: tuple[Path, Path], *, cropped: bool = False
) -> Array:
    """Values on the grid `mask`, moved to `scan`. If `cropped`, one may be a box in the other."""
    move = np.linalg.solve(scan.affine, mask.affine)
    turn = io_orientation(move)
    upright = np.asarray(apply_orientation(values, turn))
    move, (first, second) = move @ inv_ornt_aff(turn, mask.shape), (path.name for path in paths)
    same_shape, has_order = upright.shape[:3] == scan.shape, scan.header is not None
    if same_shape and _offset(move, scan.shape) <= _SAME_PLACE and (mask.placed or has_order):
        return upright
    if mask.stored_shape == scan.stored_shape and mask.placed and _same_header(mask, scan):
        return scan.from_stored(mask.as_stored(values))
    cropped = cropped and _may_be_cropped(mask, scan)
    if cropped and (part := _pasted(upright, move, scan.shape)) is not None:
        return part
    if mask.placed and scan.placed:
        raise ValueError(
            f"{first} and {second} lie in different places, or on different grids: up to "
            f"{_offset(move, scan.shape):.3g} voxels apart. Resample the first onto the second or, "
            "if they match voxel for voxel, save it with the second's affine."
        )
    if len(orders := _orders(mask, scan)) != 1:
        raise ValueError(
            f"{second if mask.placed else first} has no place in space, and {first}'s shape "
            f"{mask.stored_shape} fits {second}'s {scan.stored_shape} in "
            f"{'several ways' if orders else 'no way'}. Save the mask with the scan's affine."
        )
    return scan.from_stored(mask.as_stored(values).transpose(*orders[0], *range(3, values.ndim)))

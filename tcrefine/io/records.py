"""The records of what was read: a mask, and an image that can write a mask back."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike

from tcrefine._files import atomic
from tcrefine._types import Array, Bools, Floats
from tcrefine.io.display import displayed, is_transparency
from tcrefine.io.formats import FORMATS, format_of
from tcrefine.io.lossy import unpacked
from tcrefine.io.places import Grid, MapPlace, Place
from tcrefine.io.rasters import Raster, on_grid
from tcrefine.io.values.intensities import image_span, stretched
from tcrefine.io.values.labels import VOID, filled
from tcrefine.io.values.limits import MAX_PIXELS, MAX_VOXELS, check_size


def _is_placed(place: Place | None) -> bool:
    return place.placed if isinstance(place, Grid) else place is not None


@dataclass(frozen=True)
class Mask:
    """A mask file's content, and the style to write its result in.

    `values` are bool, labels with background 0, or float probabilities. A colour's label is its
    number 0xRRGGBB. Where the file's background is not 0, that value and 0 are swapped.
    """

    values: Array
    palette: Array | None = None  # (N, 4), RGBA
    coloured: bool = False
    background: int = 0
    turned: bool = False  # by the file's own EXIF
    volume: bool = False  # whether a third axis is slices, and not classes
    names: dict[int, str] = field(default_factory=dict)  # of its labels, where the format has them
    objects: Array | None = None  # a number for each object, where the format keeps them apart
    record: "Record | None" = None  # of the file itself, to lay another mask on
    unknown: Bools | None = None  # where it says "ignore", once its folder's meaning is known

    @property
    def is_soft(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def fills_void(self) -> bool:
        """Whether its format's own mark for unknown pixels is written as 255, which is free."""
        return self.objects is not None and self.values.min() < 0 < self.values.max() < VOID - 1

    def hard(self) -> Array:
        if not self.is_soft:
            return self.values
        single = self.values.ndim == 2 + self.volume
        return np.asarray(self.values > 0.5 if single else self.values.argmax(-1))

    def numbered(self) -> "Mask":
        """With a number for each object in place of its class, where the format keeps both."""
        if self.objects is None:
            return self
        values = np.where(self.values < 0, self.values, self.objects)
        return replace(self, values=values, names={}, coloured=False)

    def stored(self, labels: Array) -> Array:
        """Labels as this file would store them. Bool is 0 and 255, or 1-bit if this was."""
        labels = swapped(labels, self.background)
        if labels.dtype == bool and self.values.dtype != bool:
            return labels * np.uint8(255)
        return unpacked(labels) if self.coloured else labels

    def colours(self, labels: Array) -> Array:
        """The colours (N, 3) that some of its labels are shown in."""
        stored = swapped(labels.astype(np.int64), self.background)
        if self.palette is not None:
            return np.asarray(self.palette[stored, :3])
        if self.coloured:
            return unpacked(stored)
        return np.stack([stored * (255 if self.hard().dtype == bool else 1)] * 3, 1)


def swapped(labels: Array, value: int) -> Array:
    if value == 0:
        return labels
    return np.where(labels == value, 0, np.where(labels == 0, value, labels)).astype(labels.dtype)


@dataclass(frozen=True, eq=False)
class Record:
    """A picture or a volume, with its numbers as they were stored."""

    path: Path
    values: Array  # (H, W, channels), or (H, W, slices, channels) along its `Grid`'s axes
    spacing: tuple[float, ...] | None = None  # in millimetres, along each spatial axis
    unknown: Bools | None = None  # no-data and NaN pixels, whose values mean nothing
    absolute: bool = False  # whether its values are in units that hold for every file, as in CT
    place: Place | None = None  # a `Grid` for every volume
    orientation: int = 1  # the EXIF turn that was applied
    clear: Bools | None = None  # transparent pixels, whose values are grey

    @classmethod
    def of_raster(cls, path: Path, raster: Raster) -> "Record":
        if raster.objects is not None and not raster.place:
            raise ValueError(f"{path} holds labels, where an image is needed. Check the arguments.")
        if raster.planes == "pages":
            raise ValueError(
                f"{path} is a stack of images, whose pages may be slices or times. Save one file "
                "for each, or a 3D NIfTI volume. If they are channels, save a TIFF whose axes "
                "are named CYX."
            )
        values, unknown, clear = displayed(raster)
        spacing, place, turn = raster.spacing, raster.place, raster.orientation
        return cls(path, values, spacing, unknown, raster.absolute, place, turn, clear)

    @classmethod
    def of_array(cls, array: ArrayLike, spacing: Sequence[float] | None = None) -> "Record":
        """(H, W) or (H, W, channels); with three spacings, (H, W, slices) and perhaps channels."""
        values, path = np.asarray(array), Path("array")
        sizes = None if spacing is None else tuple(np.ravel(spacing).astype(float).tolist())
        if sizes is not None and not (len(sizes) in (2, 3) and all(0 < s < np.inf for s in sizes)):
            raise ValueError(f"spacing must be 2 or 3 lengths above 0, but it is {spacing}.")
        rank = len(sizes) if sizes else 2
        if values.ndim - rank not in (0, 1) or not values.size or values.dtype.kind not in "buif":
            raise ValueError(
                "image must be a numeric array (H, W) or (H, W, channels), or with three spacings "
                f"(H, W, slices[, channels]), but it is {values.dtype} with shape {values.shape}."
            )
        check_size(values.shape[:rank], MAX_PIXELS if rank == 2 else MAX_VOXELS)
        if sizes and rank == 3:
            grid = Grid.of(np.diag([*sizes, 1]), values.shape[:3], stated=False)
            return cls.of_raster(path, on_grid(values, replace(grid, header=())))
        if values.ndim == 3 and len(values) == 1 and values.shape[2] > 4:  # one plane
            values = values[0]
        # A second channel is far more often a stain than transparency.
        with_alpha = values.shape[2:] == (2,) and (values[..., 1] == 255).all()
        if (with_alpha or values.shape[2:] == (4,)) and is_transparency(values[..., -1]):
            return cls.of_raster(path, Raster(values[..., :-1], values[..., -1], spacing=sizes))
        return cls.of_raster(path, Raster(values, spacing=sizes))

    @property
    def axes(self) -> str:
        return "YXZC" if self.values.ndim == 4 else "YXC"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its spatial axes, and so of its mask."""
        return tuple(self.values.shape[:-1])

    @property
    def _grid(self) -> Grid | None:
        return self.place if self.axes == "YXZC" and isinstance(self.place, Grid) else None

    def across(self, axis: int | None) -> "Record":
        """A volume in sagittal (0), coronal (1) or axial (2) slices, or the thickest ones."""
        if self._grid is None:
            return self
        grid = self._grid.across(axis)
        values = grid.from_stored(self.as_stored(self.values))
        unknown = None if self.unknown is None else grid.from_stored(self.as_stored(self.unknown))
        return replace(self, values=values, unknown=unknown, spacing=grid.spacing, place=grid)

    def as_stored(self, values: Array) -> Array:
        """Values over a volume's axes, in those of its file. A picture's stay as they are."""
        return self._grid.as_stored(values) if self._grid else values

    def from_stored(self, values: Array) -> Array:
        return self._grid.from_stored(values) if self._grid else values

    @property
    def affine(self) -> Array | None:
        """From the voxel indices of a volume's file to millimetres (RAS)."""
        return self._grid.stored_affine if self._grid else None

    @property
    def slice_axis(self) -> int:
        """The axis of a volume's file that its slices lie across."""
        return int(self._grid.axes[:, 0].argmax()) if self._grid else 2

    def stored_points(self, points: Array, index: int) -> Floats:
        """Points (x, y) in one of a volume's slices, as its file's voxel indices (N, 3)."""
        assert self._grid is not None
        ours = np.c_[points[:, ::-1], np.full(len(points), index)]
        return np.asarray(apply_affine(self._grid.to_stored, ours))

    def slice_number(self, index: int) -> int:
        """The number that the file gives to this slice."""
        falls = self._grid is not None and self._grid.axes[self.slice_axis, 1] < 0
        return self.shape[2] - 1 - index if falls else index

    @cached_property
    def pixels(self) -> Floats:
        """The values in [0, 1]. An unknown pixel takes its neighbour's, so shows no edge."""
        blank = [part for part in (self.unknown, self.clear) if part is not None]
        known = self.values[~np.any(blank, axis=0)] if blank else self.values
        if not known.size:
            return np.zeros(self.values.shape, np.float32)
        pixels = stretched(filled(self.values, self.unknown), *image_span(known))
        return pixels if self.clear is None else np.where(self.clear[..., None], 0.5, pixels)

    @property
    def suffix(self) -> str:
        """The ending that its mask gets in an output folder."""
        if self.axes == "YXZC":
            return format_of(self.path).scans or ".nii.gz"
        if isinstance(self.place, MapPlace):
            return ".tif"
        source = format_of(self.path)
        return source.scans if source.scans and not source.series else ".png"

    def suffix_for(self, style: Mask) -> str:
        """`suffix`, or an ending that can hold the labels and the place of this mask."""
        if self.suffix == ".nrrd" and style.names:
            return ".seg.nrrd"
        if self.suffix != ".png":
            return self.suffix
        if isinstance(self._place(style), MapPlace):
            return ".tif"
        labels = style.values
        fits = (
            style.is_soft
            or style.coloured
            or style.fills_void
            or 0 <= labels.min() <= labels.max() < 2**16
        )
        return ".png" if fits else ".npy"

    @property
    def probability_suffix(self) -> str:
        return ".tif" if self.suffix == ".png" else self.suffix

    def check_output(self, path: Path) -> None:
        """Refuse a name whose format cannot hold this record's mask."""
        target = format_of(path)
        fits = isinstance(self.place, Grid) if target.scans else self.axes == "YXC"
        if not (target.write and fits):
            raise ValueError(f"{path.name} cannot hold this result. End its name in {self.suffix}.")

    def write_mask(
        self, path: Path, labels: Array, style: Mask | None = None, *, overwrite: bool
    ) -> None:
        """Write labels in the source's own axes and place, and in `style`'s colours and names."""
        style = style or Mask(np.zeros(0))
        if style.fills_void:
            labels = np.where(labels < 0, VOID, labels.astype(np.int32))
        if format_of(path).scans:
            ends = (np.min_scalar_type(int(end)) for end in (labels.min(), labels.max()))
            values = labels.astype(np.result_type(*ends))
        else:
            values = style.stored(labels)
        raster = Raster(values, palette=style.palette, place=self._place(style), names=style.names)
        self._write(path, raster, overwrite)

    def write_probability(self, path: Path, probability: Array, *, overwrite: bool) -> None:
        """Write floats over the spatial axes, perhaps with a last axis of classes."""
        if probability.shape[len(self.shape) :] == (1,):
            probability = probability[..., 0]
        self._write(path, Raster(probability.astype(np.float32), place=self.place), overwrite)

    def _place(self, style: Mask) -> Place | None:
        """Its own, unless only the mask that was laid on it has a real one."""
        if _is_placed(self.place) or not style.record or not _is_placed(style.record.place):
            return self.place
        own, other = self.place, style.record.place
        if isinstance(own, Grid) and isinstance(other, Grid):
            if own.stored_shape == other.stored_shape:
                return Grid(other.stored_affine, own.stored_shape, own.axes, True, other.header)
        elif own is None and style.record.shape == self.shape:
            return other
        return own

    def _write(self, path: Path, raster: Raster, overwrite: bool) -> None:
        self.check_output(path)
        if raster.values.shape[: len(self.shape)] != self.shape:
            raise ValueError(f"The mask is {raster.values.shape}, but its image {self.shape}.")
        if isinstance(raster.place, MapPlace) and format_of(path) != FORMATS[".tif"]:
            warnings.warn(f"{path.name} has no place on the map. Name it .tif.", stacklevel=3)
        write = format_of(path).write
        assert write is not None
        with atomic(path, overwrite=overwrite) as partial:
            write(partial, raster._replace(volume=self.axes == "YXZC"))

"""Preprocessing a picture or volume into slices, and restoring results to its own grid."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from tcrefine._types import Array
from tcrefine.geometry.contours import Contour, signed_area
from tcrefine.inference.maps import TileShape, View
from tcrefine.inference.windows import Window, corner_of
from tcrefine.io.records import Record
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.mosaics import mosaic_tile
from tcrefine.networks.preparation import Preparation, Stack
from tcrefine.refiner.imaging.resize import resize

WHOLE = (slice(0, None), slice(0, None))


@dataclass(frozen=True, eq=False)
class Slices:
    """A record as a model sees it. A picture is one slice."""

    record: Record  # a volume's slices lie across its last spatial axis
    stack: Stack
    resampled: tuple[int, ...]  # the shape of a whole slice, of which the stack shows the `box`
    tile: TileShape | None
    box: Window = WHOLE
    # (D, channels, h, w) over the whole stack, where the network has seen it from all three axes.
    logits: Tensor | None = None
    features: Tensor | None = None

    def __len__(self) -> int:
        return int(self.stack.values.shape[2])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one slice of the stack."""
        return self.stack.values.shape[:2]

    def view(self, index: int, window: Window = WHOLE) -> View:
        def at_slice(maps: Tensor) -> Tensor:
            place = min(max((index + 0.5) * len(maps) / len(self) - 0.5, 0), len(maps) - 1)
            near = maps[int(place)].float().lerp(maps[math.ceil(place)].float(), place % 1)
            return resize(near[None], self.shape)[..., window[0], window[1]]

        given = (at_slice(maps) for maps in (self.logits, self.features) if maps is not None)
        return View(self.stack.planes(index, part=window)[None], *given)

    def shrunk(self, pixels: float) -> "Slices":
        """With at most about so many pixels in a slice."""
        scale, values = math.sqrt(pixels / math.prod(self.shape)), self.stack.values
        if scale >= 1 or self.shape != self.resampled or self.logits is not None:
            return self
        shape = tuple(max(round(side * scale), 1) for side in self.shape)
        stack = self.stack._replace(values=_resized(values, shape))
        return replace(self, stack=stack, resampled=shape)

    def restored(self, values: Array) -> Array:
        """Labels or probabilities (h, w, ...) of the stack, on the record's rows and columns."""
        if values.shape[:2] != self.resampled:
            whole = np.zeros((*self.resampled, *values.shape[2:]), values.dtype)
            whole[self.box], values = values, whole
        return _resized(values, self.record.shape[:2])

    def enlarged(self, contour: Contour) -> Contour:
        """A contour of the stack, on the record's rows and columns."""
        if (self.box, self.resampled) == (WHOLE, self.record.shape[:2]):
            return contour
        scale = np.divide(self.record.shape[:2], self.resampled)[::-1]
        return replace(contour, points=(contour.points + corner_of(self.box) + 0.5) * scale - 0.5)

    def placed(self, contour: Contour, index: int) -> Contour:
        """One that is `enlarged`, in the axes of the record's file."""
        record, points = self.record, contour.points
        if self.stack.thickness is None:
            return contour
        points = np.delete(record.stored_points(points, index), record.slice_axis, 1)[:, ::-1]
        mirrored = (signed_area(points) < 0) != contour.is_hole
        return replace(
            contour,
            points=points[:: -1 if mirrored else 1].copy(),
            slice=record.slice_number(index),
        )


def _resized(values: Array, shape: tuple[int, ...]) -> Array:
    """Plane by plane, so that nothing but the result takes memory."""
    if values.shape[:2] == shape:
        return values
    resize = resize_planes if values.dtype.kind == "f" else resize_labels
    result = np.empty((*shape, *values.shape[2:]), values.dtype)
    for index in np.ndindex(values.shape[2:]):
        result[:, :, *index] = resize(values[:, :, *index], shape)
    return result


def preprocess(preparation: Preparation, record: Record) -> Slices:
    """Choose the slicing axis, scale the intensities, resample a scan, and choose any tiles."""
    record = record.across(preparation.slice_axis)
    stack = preparation.stack(record.values, record.spacing, record.unknown)
    tile = (preparation.tile, preparation.tile) if preparation.tile else None
    if tile is None and stack.thickness is None:
        tile = mosaic_tile(stack.values[:, :, 0], preparation.usual)
    return Slices(record, stack, stack.values.shape[:2], tile)

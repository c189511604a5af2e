"""A picture or a volume as the slices that a model looks at, and the way back to its own grid."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.inference.sights import Sight, TileShape, look
from tcrefine.io.records import Record
from tcrefine.io.values.labels import filled
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.intensities import normalise_scan
from tcrefine.networks.mosaics import mosaic_tile
from tcrefine.networks.preparation import Stack, across
from tcrefine.refiner.imaging.logits import margins
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.segmenter import TCSegmenter

_BATCH = 8
_SCOUT_MM = 5.0
_NEAR = 9  # voxels
# One plane's logits. It may not outvote the others, least of all by missing a small piece.
_VOTE_RANGE = (-4.0, 10.0)
_ALL = (slice(0, None), slice(0, None))


@dataclass(frozen=True, eq=False)
class Slices:
    """What a model looks at in a record. A picture is one slice."""

    segmenter: TCSegmenter
    stack: Stack
    shape: tuple[int, ...]  # the record's
    resampled: tuple[int, ...]  # a whole slice's, of which the stack shows the `box`
    tile: TileShape | None
    box: tuple[slice, slice] = _ALL
    logits: Tensor | None = None  # (slices, C, h, w), where all three axes have voted

    def __len__(self) -> int:
        return int(self.stack.values.shape[2])

    def sight(
        self,
        index: int,
        options: Options,
        window: tuple[slice, slice] = _ALL,
        logits: Tensor | None = None,
    ) -> Sight:
        if logits is None and self.logits is not None:
            logits = self.logits[index : index + 1, :, window[0], window[1]]
        planes = self.stack.planes(index, part=window)
        return look(self.segmenter, planes, options, tile=self.tile, logits=logits)

    def restored(self, values: Array) -> Array:
        """Labels or probabilities (h, w, ...) of the stack, on the record's rows and columns."""
        if values.shape[:2] != self.resampled:
            whole = np.zeros((*self.resampled, *values.shape[2:]), values.dtype)
            whole[self.box], values = values, whole
        if values.shape[:2] == self.shape[:2]:
            return values
        resized = resize_planes if values.dtype.kind == "f" else resize_labels
        planes = resized(values.reshape(*values.shape[:2], -1), self.shape)
        return planes.reshape(*self.shape[:2], *values.shape[2:])

    def placed(self, points: Floats) -> Floats:
        """Points (x, y) of the stack, in the record's pixels."""
        corner = np.array([self.box[1].start, self.box[0].start])
        return (points + corner + 0.5) * np.divide(self.shape[:2], self.resampled)[::-1] - 0.5


def main_cluster(mask: Bools, weight: Array) -> Bools:
    """The heaviest group of nearby pieces. Veins often miss the organ by a small gap."""
    groups, count = ndimage.label(ndimage.maximum_filter(mask, _NEAR))
    if count == 0:
        return mask
    return np.asarray(mask & (groups == np.bincount(groups[mask], weight[mask]).argmax()))


def _square(centre: Array, side: int, shape: tuple[int, ...]) -> tuple[slice, slice]:
    last = np.maximum(np.subtract(shape[:2], side), 0)
    top, left = np.clip(np.rint(centre - side / 2), 0, last).astype(int)
    return np.s_[top : top + side, left : left + side]


@torch.no_grad()
def _network_logits(slices: Slices, step: int = 1) -> Tensor:
    segmenter, chosen = slices.segmenter, range(0, len(slices), step)
    if slices.tile:
        options = segmenter.refiner.options_with(**segmenter._options({}))
        return torch.cat([slices.sight(z, options).network.cpu() for z in chosen])
    images = torch.stack([slices.stack.planes(z) for z in chosen])
    device = segmenter.refiner.settling.device
    return torch.cat([segmenter.network_logits(b.to(device)).cpu() for b in images.split(_BATCH)])


def _around_organ(slices: Slices, record: Record, window: int) -> Slices:
    """The second look, from nearer, is not swayed by the rest of the field of view."""
    assert record.spacing is not None
    known = np.nan_to_num(filled(record.values, record.unknown), posinf=0, neginf=0)
    values, thickness = (
        slices.segmenter.preparation.resampled(known, record.spacing),
        record.spacing[2],
    )
    centre, context = np.divide(values.shape[:2], 2), _ALL
    for _ in range(2):
        seen = replace(slices, stack=Stack(normalise_scan(values[context]), thickness))
        logits = _network_logits(seen, max(1, round(_SCOUT_MM / thickness)))
        scores = (logits[:, 0] if logits.shape[1] == 1 else -margins(logits)[:, 0]).numpy()
        if len(organ := np.argwhere(main_cluster(scores > 0, scores))):
            centre = organ[:, 1:].mean(0) + [edge.start for edge in context]
        context = _square(centre, window * 3 // 2, values.shape)
    box = _square(centre, window, values.shape)
    return replace(
        slices, stack=Stack(normalise_scan(values[box], values[context]), thickness), box=box
    )


def _voted(slices: Slices, pixel: float, thickness: float) -> Slices:
    views, values = [_network_logits(slices)], slices.stack.values
    for axis in (0, 1):
        logits = _network_logits(
            replace(slices, stack=Stack(across(values, axis, pixel, thickness), pixel))
        )
        logits = resize(logits, (values.shape[1 - axis], values.shape[2]))
        views.append(logits.permute(3, 1, 0, 2) if axis == 0 else logits.permute(3, 1, 2, 0))
    return replace(slices, logits=torch.stack(views).clamp(*_VOTE_RANGE).mean(0))


def slices_of(segmenter: TCSegmenter, record: Record, *, search: bool = True) -> Slices:
    """Prepare a record. With `search`, a model may look for its organ, or from all sides."""
    preparation = segmenter.preparation
    stack = preparation.stack(record.values, record.spacing, record.unknown)
    tile = (preparation.tile,) * 2 if preparation.tile else None
    slices = Slices(segmenter, stack, record.shape, stack.values.shape[:2], tile)
    if stack.thickness is None:
        if tile is None and (tile := mosaic_tile(stack.values[:, :, 0], preparation.usual)):
            warnings.warn(
                "this image looks like a mosaic of the training images, so it is segmented in "
                f"tiles of their size, {tile[1]} x {tile[0]}. If it is one of them with more "
                "pixels, shrink it.",
                stacklevel=2,
            )
        return replace(slices, tile=tile)
    assert record.spacing is not None
    if search and preparation.window:
        slices = _around_organ(slices, record, preparation.window)
    pixel, thickness = preparation.spacing or min(record.spacing[:2]), stack.thickness
    # Across thick slices, or few, the other planes would show a blur.
    sharp = thickness <= 3 * pixel and len(slices) * thickness >= 32 * pixel
    return (
        _voted(slices, pixel, thickness)
        if search and preparation.three_planes and sharp
        else slices
    )

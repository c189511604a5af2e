"""Volumes (H, W, slices), segmented or refined slice by slice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.arrays.labels import distinct
from tcrefine.arrays.limits import MAX_VOXELS, check_size
from tcrefine.imaging.logits import margins
from tcrefine.layer.outputs import hard_labels
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.layer.slices import normalise_scan, slice_with_neighbours

Spacing = tuple[float, float, float]
_BATCH = 8
_SCOUT_MM = 5.0
_NEAR = 9  # voxels
# One plane's logits. It may not outvote the others, least of all by missing a small piece.
_VOTE_RANGE = (-4.0, 10.0)


def plane_shape(shape: tuple[int, ...], spacing: Spacing, wanted: float | None) -> tuple[int, int]:
    """A slice's shape with square pixels of `wanted` millimetres, or else of its finer spacing."""
    wanted = wanted or min(spacing[:2])
    rows, columns = (
        max(1, round(n * mm / wanted)) for n, mm in zip(shape[:2], spacing, strict=False)
    )
    check_size((rows, columns, shape[2]), MAX_VOXELS)
    return rows, columns


def resize_planes(volume: Array, shape: tuple[int, ...]) -> Floats:
    """Resample each plane of (H, W, N)."""
    if volume.shape[:2] == shape[:2]:
        return volume.astype(np.float32, copy=False)
    planes = torch.from_numpy(np.array(volume.transpose(2, 0, 1), np.float32, order="C"))
    resized = F.interpolate(planes[:, None], shape[:2], mode="bilinear", antialias=True)
    return resized[:, 0].numpy().transpose(1, 2, 0)


def resize_labels(labels: Array, shape: tuple[int, ...]) -> Array:
    """Resample each plane of labels (H, W, N): the label with the largest share wins."""
    if labels.shape[:2] == shape[:2]:
        return labels
    resized = np.zeros((*shape[:2], labels.shape[2]), labels.dtype)
    best = np.zeros(resized.shape, np.float32)
    for label in distinct(labels):
        share = resize_planes(labels == label, shape)
        resized[share > best] = label
        np.maximum(best, share, out=best)
    return resized


def _main_cluster(mask: Bools, weight: Array) -> Bools:
    """The heaviest group of nearby pieces. Veins often miss the organ by a small gap."""
    groups, count = ndimage.label(ndimage.maximum_filter(mask, _NEAR))
    if count == 0:
        return mask
    return np.asarray(mask & (groups == np.bincount(groups[mask], weight[mask]).argmax()))


def _slices(volume: Floats, thickness: float, step: int = 1) -> Tensor:
    chosen = range(0, volume.shape[2], step)
    return torch.from_numpy(np.stack([slice_with_neighbours(volume, z, thickness) for z in chosen]))


@torch.no_grad()
def _network_logits(segmenter: TCSegmenter, images: Tensor) -> Tensor:
    return torch.cat([segmenter.network_logits(batch) for batch in images.split(_BATCH)])


@dataclass(frozen=True)
class ScanView:
    """The part of a scan that a segmenter looks at, as one image (3, h, w) for each slice."""

    images: Tensor
    logits: Tensor  # the network's
    box: tuple[slice, slice]
    resampled: tuple[int, int]
    original: tuple[int, ...]
    one_organ: bool

    def restore(self, slices: Array) -> Array:
        """Labels (slices, h, w) of this view, on the scan's own grid."""
        labels = slices.transpose(1, 2, 0).astype(np.min_scalar_type(int(slices.max())))
        if self.one_organ:
            labels = labels * _main_cluster(labels > 0, labels > 0)
        whole = np.zeros((*self.resampled, labels.shape[2]), labels.dtype)
        whole[self.box] = labels
        return resize_labels(whole, self.original)


def _square(centre: Array, side: int, shape: tuple[int, ...]) -> tuple[slice, slice]:
    last = np.maximum(np.subtract(shape[:2], side), 0)
    top, left = np.clip(np.rint(centre - side / 2), 0, last).astype(int)
    return np.s_[top : top + side, left : left + side]


def _find_organ(values: Floats, thickness: float, segmenter: TCSegmenter, window: int) -> Array:
    """Its centre. The second look, from nearer, is not swayed by the rest of the field of view."""
    centre, box = np.divide(values.shape[:2], 2), np.s_[0:, 0:]
    for _ in range(2):
        images = _slices(
            normalise_scan(values[box]), thickness, max(1, round(_SCOUT_MM / thickness))
        )
        logits = _network_logits(segmenter, images)
        scores = (logits[:, 0] if logits.shape[1] == 1 else -margins(logits)[:, 0]).numpy()
        if len(organ := np.argwhere(_main_cluster(scores > 0, scores))):
            centre = organ[:, 1:].mean(0) + [edge.start for edge in box]
        box = _square(centre, window * 3 // 2, values.shape)
    return centre


def _logits_across(
    axis: int, volume: Floats, pixel: float, thickness: float, segmenter: TCSegmenter
) -> Tensor:
    """Logits (slices, C, h, w) from slices across axis 0 or 1."""
    turned = np.moveaxis(volume, axis, 2)
    square = resize_planes(turned, plane_shape(turned.shape, (pixel, thickness, pixel), pixel))
    logits = _network_logits(segmenter, _slices(square, pixel))
    logits = F.interpolate(logits, turned.shape[:2], mode="bilinear", antialias=True)
    return logits.permute(3, 1, 0, 2) if axis == 0 else logits.permute(3, 1, 2, 0)


def view_scan(volume: Array, spacing: Spacing, segmenter: TCSegmenter) -> ScanView:
    """Resample a scan, crop it to the organ if there is a `window`, and run the network."""
    config, thickness = segmenter.config, spacing[2]
    pixel = config.spacing or min(spacing[:2])
    shape = plane_shape(volume.shape, spacing, pixel)
    values = resize_planes(np.nan_to_num(volume, posinf=0, neginf=0), shape)
    box = context = np.s_[0:, 0:]
    if config.window:
        centre = _find_organ(values, thickness, segmenter, config.window)
        box, context = (
            _square(centre, side, shape) for side in (config.window, config.window * 3 // 2)
        )
    seen = normalise_scan(values[box], like=values[context])
    images = _slices(seen, thickness)
    logits = _network_logits(segmenter, images)
    # Across thick slices, or few, the other planes would show a blur.
    if config.three_planes and thickness <= 3 * pixel and len(images) * thickness >= 32 * pixel:
        views = [
            logits,
            *(_logits_across(axis, seen, pixel, thickness, segmenter) for axis in (0, 1)),
        ]
        logits = torch.stack(views).clamp(*_VOTE_RANGE).mean(0)
    return ScanView(images, logits, box, shape, volume.shape, config.window is not None)


@torch.no_grad()
def segment_scan(volume: Array, spacing: Spacing, segmenter: TCSegmenter) -> tuple[Array, Array]:
    """The network's labels and the refined ones, both on the scan's own grid."""
    view = view_scan(volume, spacing, segmenter)
    batches = zip(view.logits.split(_BATCH), view.images.split(_BATCH), strict=True)
    refined = torch.cat([hard_labels(segmenter(x, logits=z).mask) for z, x in batches])
    return view.restore(hard_labels(view.logits, 0).numpy()), view.restore(refined.numpy())


def refine_scan(
    volume: Array, mask: Array, spacing: Spacing, refine_slice: Callable[[Floats, Array], Array]
) -> Array:
    """Refine labels or probabilities on slices with square pixels, across the coarsest axis."""
    axis = 2 if spacing[2] > 0.99 * max(spacing) else int(np.argmax(spacing))
    volume, mask = np.moveaxis(volume, axis, 2), np.moveaxis(mask, axis, 2)
    first, second = np.delete(spacing, axis)
    shape = plane_shape(volume.shape, (first, second, spacing[axis]), None)
    images = resize_planes(normalise_scan(volume), shape)
    masks = resize_planes(mask, shape) if mask.dtype.kind == "f" else resize_labels(mask, shape)
    refined = [refine_slice(images[:, :, z], masks[:, :, z]) for z in range(mask.shape[2])]
    return np.moveaxis(resize_labels(np.stack(refined, axis=2), volume.shape), 2, axis)

"""Random patches of scans, for a network that sees in 3D. A patch is a batch of slices."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from cachetools import LRUCache
from torch import Tensor
from torch.utils.data import Dataset

from tcrefine.data import augment
from tcrefine.data.views import CACHE_BYTES, Augmentation, Reader, Sample
from tcrefine.io.values.labels import IGNORE
from tcrefine.io.values.resizing import resize_labels
from tcrefine.networks.preparation import Preparation

_AT_OBJECT = 0.7  # the share of patches
_ELASTIC = 0.03  # the σ of the deformation, as a share of the patch
_MOST_SPOTS = 10_000


class _Scan(NamedTuple):
    image: Tensor  # (1, channels, D, h, w), in cubic voxels
    labels: Tensor  # (slices, H, W), over the same extent; 0 is ignored, and 1 the background
    spots: Tensor  # (N, 3), places within objects, in the image's voxels


def _shares(labels: Tensor, places: Tensor, count: int) -> Tensor:
    """The labels' shares (count, ...), interpolated at `places` (..., 3) from 0 to 1."""
    neighbours = []
    for axis, (length, stride) in enumerate(zip(labels.shape, labels.stride(), strict=True)):
        at = (places[..., axis].flatten() * length - 0.5).clamp(0, length - 1)
        low, part = at.long(), at.frac()
        neighbours.append(
            [(low * stride, 1 - part), ((low + 1).clamp_max(length - 1) * stride, part)]
        )
    shares = torch.zeros(count, places[..., 0].numel())
    for (z, deep), (y, down), (x, across) in product(*neighbours):
        shares.scatter_add_(0, labels.take(z + y + x).long()[None], (deep * down * across)[None])
    return shares.view(count, *places.shape[:-1])


class Patches(Dataset[Sample]):
    """Each sample is one patch of one scan: turned, zoomed and deformed in all three axes."""

    def __init__(
        self, readers: Sequence[Reader], preparation: Preparation, classes: int, style: Augmentation
    ) -> None:
        assert preparation.depth is not None
        self.readers, self.preparation, self.classes, self.style = (
            readers,
            preparation,
            classes,
            style,
        )
        self.shape = (preparation.depth, style.size, style.size)
        self._kept = LRUCache[int, _Scan](CACHE_BYTES, _size_of)

    def __len__(self) -> int:
        return len(self.readers)

    def _scan(self, number: int) -> _Scan:
        if (found := self._kept.get(number)) is None:
            record, labels, *_ = self.readers[number]()
            stack = self.preparation.stack(record.values, record.spacing, record.unknown)
            image = self.preparation.cubic(stack).transpose(0, 1)[None].contiguous()
            labels = np.moveaxis(resize_labels(labels, stack.values.shape), 2, 0)
            spots = np.argwhere(labels > 0)
            spots = (spots[:: len(spots) // _MOST_SPOTS + 1] + 0.5) / labels.shape * image.shape[2:]
            numbers = np.ascontiguousarray(labels - IGNORE, np.uint8)
            found = _Scan(image, torch.from_numpy(numbers), torch.from_numpy(spots).float())
            if _size_of(found) <= CACHE_BYTES:
                self._kept[number] = found
        return found

    def _places(self, scan: _Scan) -> Tensor:
        """Where each voxel of a patch lies in the scan, from 0 to 1: (D, h, w, 3)."""
        patch, whole = (torch.tensor(own).float() for own in (self.shape, scan.image.shape[2:]))
        centre = whole * torch.rand(3)
        if augment.chance(_AT_OBJECT) and len(scan.spots):
            centre = (
                scan.spots[torch.randint(len(scan.spots), ())] + patch * (torch.rand(3) - 0.5) / 2
            )
        room = (whole - patch).clamp_min(0) / 2
        centre = centre.clamp(whole / 2 - room, whole / 2 + room)
        centre += patch * (torch.rand(3) - 0.5) * 0.16
        angles = (math.radians(self.style.turn) * (2 * torch.rand(3, 3) - 1)).triu(1)
        stretch = augment.log_uniform(1 / self.style.zoom, self.style.zoom) * 1.1 ** (
            2 * torch.rand(3) - 1
        )
        if self.style.mirror and augment.chance(0.5):
            stretch[1] *= -1  # from left to right, in axial slices
        axes = [torch.arange(side) + (1 - side) / 2 for side in self.shape]
        places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1) * stretch
        shifts = torch.randn(1, 3, 5, 5, 5) * _ELASTIC * augment.uniform(0, 2) * patch.mean()
        shifts = F.interpolate(shifts, self.shape, mode="trilinear", align_corners=True)
        return (
            places @ (angles - angles.T).matrix_exp() + centre + shifts[0].movedim(0, -1)
        ) / whole

    def __getitem__(self, index: int) -> Sample:
        places = self._places(scan := self._scan(index))
        grid = (2 * places - 1).flip(-1)[None]
        image = F.grid_sample(scan.image, grid, padding_mode="border", align_corners=False)[0]
        image = self.style.recolour(image.flatten(0, 1)).view_as(image).transpose(0, 1)
        ignored, *known = _shares(scan.labels, places, max(self.classes, 2) + 1)
        target = torch.stack(known[-self.classes :], 1) / (1 - ignored[:, None]).clamp_min(1e-3)
        weight = (ignored[:, None] < 0.5).float()
        return Sample(
            image=image.clamp(0, 1), target=target.clamp(0, 1), weight=weight, index=index
        )


def _size_of(scan: _Scan) -> int:
    return sum(part.nbytes for part in scan)

"""Training samples from an inventory."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from tcrefine.arrays.pixels import as_batch
from tcrefine.arrays.scans import plane_shape, resize_labels, resize_planes
from tcrefine.experiments.inventory import Inventory, Pair
from tcrefine.experiments.plan import Plan
from tcrefine.imaging.filters import three_channels
from tcrefine.imaging.resize import resize
from tcrefine.io.labelled import Scan
from tcrefine.layer.slices import normalise_scan
from tcrefine.training import augment
from tcrefine.training.datasets import Sample, Slices, as_planes, as_sample

_CACHE_BYTES = 2**31


class Views(Dataset[Sample]):
    """Random views of `size` pixels. Each file is read once and kept small, while memory lasts."""

    def __init__(self, data: Inventory, classes: int, size: int) -> None:
        self.data, self.classes, self.size = data, classes, size
        self.pairs = data.splits["train"]
        self._kept: dict[int, tuple[Tensor, torch.Size]] = {}

    def __len__(self) -> int:
        return len(self.pairs)

    def _planes(self, index: int) -> tuple[Tensor, torch.Size]:
        if index in self._kept:
            return self._kept[index]
        image, labels, *_ = self.data.read(self.pairs[index])
        whole = as_planes(
            three_channels(as_batch(image))[0], torch.from_numpy(labels), self.classes
        )
        planes = resize(whole[None], (self.size * 3 // 2,) * 2)[0].half()
        if len(self._kept) * planes.nbytes < _CACHE_BYTES:
            self._kept[index] = planes, whole.shape[1:]
        return planes, whole.shape[1:]

    def __getitem__(self, index: int) -> Sample:
        planes, shape = self._planes(index)
        view = augment.loose_view(shape, self.size)
        planes = augment.resample(planes.float(), view, mirror_border=True)
        planes[:3] = augment.relight(planes[:3])
        planes[3:-1] = (planes[3:-1] / planes[-1].clamp_min(1e-3)).clamp(0, 1)
        planes[-1] = planes[-1] > 0.5
        return as_sample(planes, index)


def _scan(data: Inventory, pair: Pair, pixel: float) -> Scan:
    values, labels, spacing, _ = data.read(pair)
    assert spacing is not None
    shape = plane_shape(labels.shape, spacing, pixel)
    volume = resize_planes(normalise_scan(values), shape).astype(np.float32)
    return Scan(volume, resize_labels(labels, shape), (pixel, pixel, spacing[2]))


def training_samples(plan: Plan, classes: int, *, three_planes: bool) -> Views | Slices:
    if plan.spacing is None:
        return Views(plan.data, classes, plan.size)
    scans = [_scan(plan.data, pair, plan.spacing) for pair in plan.data.splits["train"]]
    if three_planes:
        scans += [scan.across(axis) for scan in scans for axis in (0, 1)]
    return Slices(scans, classes, plan.size)

"""Labelled photos and slices, as samples for training and validation."""

from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

from tcrefine.arrays.pixels import as_batch
from tcrefine.imaging.filters import three_channels
from tcrefine.io.labelled import Scan, read_labelled_photo
from tcrefine.layer.slices import slice_with_neighbours
from tcrefine.metrics import IGNORE
from tcrefine.training import augment
from tcrefine.training.rough import drawn_example, faint_example, rough_logits
from tcrefine.training.shapes import generated_shapes


class Sample(TypedDict):
    """One example; a batch has the same keys and a leading axis."""

    image: Tensor  # (3, H, W) in [0, 1]
    target: Tensor  # (C, H, W), each class's share of each pixel
    weight: Tensor  # (1, H, W), 0 where the label is ignored
    index: int
    rough: NotRequired[Tensor]  # (C, H, W), logits of an imperfect mask


def as_planes(image: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Stack the image, the targets and the weight, so that one warp moves them all."""
    known = labels != IGNORE
    if 1 < classes <= labels.max():
        raise ValueError(
            f"A mask holds the label {int(labels.max())}, but classes is {classes}. Number the "
            "classes from 0, in grey or palette files."
        )
    targets = [(labels > 0) & known] if classes == 1 else [labels == c for c in range(classes)]
    return torch.cat([image, torch.stack([*targets, known]).float()])


def as_sample(planes: Tensor, index: int) -> Sample:
    return Sample(image=planes[:3], target=planes[3:-1], weight=planes[-1:], index=index)


class Photos(Dataset[Sample]):
    """Photos with masks: random views of `size` pixels, or whole if `size` is None.

    `guesses` holds, for each photo, some networks' small logits (N, C, h, w) of it.
    """

    def __init__(
        self,
        pairs: list[tuple[Path, Path]],
        classes: int,
        size: int | None,
        guesses: list[Tensor] | None = None,
    ) -> None:
        self.pairs, self.classes, self.size, self.guesses = pairs, classes, size, guesses

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Sample:
        image, labels = read_labelled_photo(*self.pairs[index], classes=self.classes)
        planes = as_planes(
            three_channels(as_batch(image))[0], torch.from_numpy(labels), self.classes
        )
        if self.size is None:
            return as_sample(planes, index)
        view = augment.photo_view(planes.shape[1:], self.size)
        if shrink := min(planes.shape[1:]) // (2 * self.size):  # sampling alone would alias
            planes = F.avg_pool2d(planes, shrink + 1)
        sample = as_sample(augment.resample(planes, view, mirror_border=True), index)
        sample["image"] = augment.recolour_photo(sample["image"])
        if self.guesses:
            guess = self.guesses[index][torch.randint(len(self.guesses[index]), ())]
            sample["rough"] = augment.resample(guess.float(), view, mirror_border=True)
        return sample


class Shapes(Dataset[Sample]):
    """Generated shapes, one image for each seed."""

    def __init__(self, seeds: range, size: int) -> None:
        self.seeds, self.size = seeds, size

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Sample:
        image, mask = map(torch.from_numpy, generated_shapes(self.seeds[index], self.size))
        return as_sample(as_planes(image.permute(2, 0, 1), mask.int(), 1), index)


class WithRoughMasks(Dataset[Sample]):
    """Gives each sample `rough` logits, and swaps some for generated shapes or faint copies."""

    def __init__(
        self, samples: "Photos | Shapes | Slices", drawn_share: float, faint_share: float = 0.0
    ) -> None:
        self.samples, self.drawn_share, self.faint_share = samples, drawn_share, faint_share

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Sample:
        if self.samples.size and augment.chance(self.drawn_share):
            sample = Shapes(range(2**31), self.samples.size)[int(torch.randint(2**31, ()))]
            sample["image"], sample["rough"] = drawn_example(sample["image"], sample["target"])
        elif self.faint_share and augment.chance(self.faint_share):
            sample = self.samples[index]
            sample["image"], sample["rough"] = faint_example(sample["image"], sample["target"])
        else:
            sample = self.samples[index]
            sample["rough"] = rough_logits(sample["target"], sample.get("rough"))
        return sample


class Slices(Dataset[Sample]):
    """Slices of labelled volumes, each between two neighbours.

    With a `size`, they are random windows on every labelled slice and on some empty ones. Without,
    they are the labelled slices, whole.
    """

    def __init__(self, scans: list[Scan], classes: int, size: int | None) -> None:
        self.scans, self.classes, self.size = scans, classes, size
        self.organs = [
            np.argwhere(scan.labels > 0).mean(0)
            if scan.labels.max() > 0
            else np.divide(scan.labels.shape, 2)
            for scan in self.scans
        ]
        self.slices: list[tuple[int, int]] = []
        for number, scan in enumerate(self.scans):
            labelled = (scan.labels > 0).any((0, 1))
            near = np.convolve(labelled, np.ones(9))[4:-4] > 0
            chosen = labelled if size is None else near | (np.arange(len(near)) % 3 == number % 3)
            self.slices += [(number, int(z)) for z in np.flatnonzero(chosen)]

    def __len__(self) -> int:
        return len(self.slices)

    def __getitem__(self, index: int) -> Sample:
        number, z = self.slices[index]
        scan = self.scans[number]
        thickness = scan.spacing[2] * (augment.log_uniform(0.7, 1.4) if self.size else 1)
        image = torch.from_numpy(slice_with_neighbours(scan.volume, z, thickness))
        planes = as_planes(image, torch.from_numpy(scan.labels[:, :, z].copy()), self.classes)
        if self.size is not None:
            row, column, _ = self.organs[number]
            view = augment.scan_view(planes.shape[1:], self.size, (column, row))
            planes[-1] = 1 - planes[-1]  # what lies beyond the scan is known background
            planes = augment.resample(planes, view, mirror_border=False)
            planes[-1] = 1 - planes[-1]
            if self.classes > 1:
                planes[3] = 1 - planes[4:-1].sum(0)
            planes[:3] = augment.recolour_scan(planes[:3])
        return as_sample(planes, index)

"""The DataModule."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from tcrefine.data import augment
from tcrefine.data.meaning import Meaning, meaning_of
from tcrefine.data.pairs import Labelled, Pair, data_folder, pairs_in, read_pair
from tcrefine.data.views import Augmentation, Sample, Views
from tcrefine.io.values.labels import VOID
from tcrefine.networks.preparation import Preparation
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.head.rough import disguised_guesses
from tcrefine.training.head.samples import Shapes, WithRoughMasks
from tcrefine.training.samples import stream

_GENERATED = {"train": range(1000, 5000), "val": range(24), "test": range(100, 124)}


def _read(pair: Pair, meaning: Meaning, axis: int | None) -> Labelled:
    found = read_pair(pair, meaning, axis=axis)
    return found._replace(labels=np.minimum(found.labels, 1)) if meaning.is_binary else found


class SegmentationData(L.LightningDataModule):
    """Images or volumes with masks, in `<root>/{train,val,test}/{images,masks}`.

    Args:
        root: That folder, or its name inside `$TCREFINE_DATA`. None generates shapes instead.
        size: The side of the random square views that training sees. Validation sees whole images.
        batch_size: Views per training step and process.
        classes: 1 for object and background, or the number of labels with the background.
        spacing: For volumes, the millimetres a pixel that slices are resampled to.
        three_planes: For volumes, train on slices across all three axes.
        rough_masks: Give each training sample a bent, rounded or blocky label as imperfect logits,
            for a module's `rough_share`.
        rough_networks: Checkpoints of half-trained segmenters, whose mistakes on photos join the
            perturbed labels among those logits.
        drawn_share: The share of such samples that are generated shapes with fine detail.
        faint_share: The share of the rest that are made soft and grainy, with edges that stray
            from the label, so that a head learns when to leave a mask alone.
        workers: DataLoader processes.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        size: int = 224,
        batch_size: int = 8,
        classes: int = 1,
        spacing: float | None = None,
        three_planes: bool = False,
        rough_masks: bool = False,
        rough_networks: Sequence[str] = (),
        drawn_share: float = 0.0,
        faint_share: float = 0.0,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if classes != 1 and (root is None or drawn_share):
            raise ValueError(
                "Generated shapes have one class. Give a `root`, and no `drawn_share`."
            )
        self.root = None if root is None else data_folder(root)
        self.size, self.batch_size, self.classes, self.spacing = size, batch_size, classes, spacing
        self.rough_masks, self.rough_networks = rough_masks, rough_networks
        self.three_planes, self.drawn_share, self.workers = three_planes, drawn_share, workers
        self.faint_share = faint_share
        self._planned: Callable[[L.Trainer], Dataset[Sample]] | None = None
        self._steps: int | None = None

    @classmethod
    def planned(
        cls,
        samples: Callable[[L.Trainer], Dataset[Sample]],
        batch_size: int,
        steps: int,
        workers: int,
    ) -> Self:
        """For `tcrefine train`, whose plan has chosen the samples: one epoch of so many steps."""
        data = cls(batch_size=batch_size, workers=workers)
        data._planned, data._steps = samples, steps
        return data

    @cached_property
    def _meaning(self) -> Meaning:
        """Of the masks of every split together. Here their numbers never count objects."""
        folders = [self.root / split for split in _GENERATED] if self.root else []
        pairs = [pair for folder in folders if folder.is_dir() for pair in pairs_in(folder)[0]]
        if self.classes > 2:  # 255 is then ignored even in a mask that holds nothing else
            return replace(meaning_of(pairs, kind="labels"), ignore=VOID, is_binary=False)
        return replace(meaning_of(pairs), instances=False)

    def samples(self, split: str, size: int | None) -> Views | Shapes:
        """Random views of `size` pixels or, with None, whole images."""
        if self.root is None:
            return Shapes(_GENERATED[split], self.size)
        pairs, alone = pairs_in(self.root / split)
        if not pairs:
            raise FileNotFoundError(f"No image in {self.root / split} has a mask of its name.")
        if alone:
            warnings.warn(
                f"{len(alone)} image(s) in {split} have no mask, and are passed over.", stacklevel=2
            )
        model = getattr(getattr(self.trainer, "lightning_module", None), "segmenter", None)
        axis = model.preparation.slice_axis if isinstance(model, TCSegmenter) else None
        sources = [partial(_read, pair, self._meaning, axis) for pair in pairs]
        scans = sources[0]().labels.ndim == 3
        preparation = Preparation(spacing=self.spacing, three_planes=self.three_planes)
        views = partial(Views, sources, preparation, self.classes, scans=scans)
        if size is None:
            return views(None)
        if scans:
            return views(Augmentation(size, size, False, 20, 1.25, augment.recolour_scan))
        guesses = self._guesses(views(None)) if self.rough_masks else []
        return views(
            Augmentation(size, None, True, 20, 1.25, augment.recolour_photo), guesses=guesses
        )

    def _guesses(self, photos: Views) -> list[Tensor]:
        networks = [TCSegmenter.load(name).network_logits for name in self.rough_networks]
        if not networks:
            return []
        mixed = self.trainer is not None and self.trainer.precision == "bf16-mixed"
        with torch.autocast("cpu", enabled=mixed):
            images = (
                photos[i]["image"] for i in tqdm(range(len(photos)), "Rough masks", disable=None)
            )
            return [torch.cat([disguised_guesses(n, image) for n in networks]) for image in images]

    def train_dataloader(self) -> DataLoader[Sample]:
        if self._planned and self.trainer:
            planned = self._planned(self.trainer)
            return stream(planned, self.batch_size, self.trainer, self.workers, self._steps)
        samples = self.samples("train", self.size)
        shares = self.drawn_share, self.faint_share
        source = WithRoughMasks(samples, *shares) if self.rough_masks else samples
        if self.trainer is None:
            return DataLoader(source, self.batch_size, shuffle=True, num_workers=self.workers)
        return stream(source, self.batch_size, self.trainer, self.workers)

    def _whole_images(self, split: str) -> DataLoader[Sample]:
        return DataLoader(self.samples(split, None), num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        return self._whole_images("val")

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._whole_images("test")

    def predict_dataloader(self) -> DataLoader[Sample]:
        has_test = self.root is None or (self.root / "test").is_dir()
        return self._whole_images("test" if has_test else "val")

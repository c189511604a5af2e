"""The DataModule."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from tcrefine.data import augment
from tcrefine.data.pairs import Labelled, Pair, data_folder, pairs_in, read_pair
from tcrefine.data.views import Sample, Style, Views
from tcrefine.networks.preparation import Preparation
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.draws import stream
from tcrefine.training.head.rough import disguised_guesses
from tcrefine.training.head.samples import Shapes, WithRoughMasks

_GENERATED = {"train": range(1000, 5000), "val": range(24), "test": range(100, 124)}


def _read(pair: Pair, classes: int) -> Labelled:
    """With several `classes`, 255 is "ignore" even in a mask that holds nothing else."""
    found = read_pair(pair, classes=classes)
    white = (
        found.labels.max() in (255, 65535) and len(np.unique(found.labels[found.labels > 0])) == 1
    )
    return found._replace(labels=np.minimum(found.labels, 1)) if white else found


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
        sources = [partial(_read, pair, self.classes) for pair in pairs]
        scans = sources[0]().labels.ndim == 3
        preparation = Preparation(spacing=self.spacing, three_planes=self.three_planes)
        views = partial(Views, sources, preparation, self.classes, scans=scans)
        if size is None:
            return views(None)
        if scans:
            return views(Style(size, size, False, 20, 1.25, augment.recolour_scan))
        guesses = self._guesses(views(None)) if self.rough_masks else []
        return views(Style(size, None, True, 20, 1.25, augment.recolour_photo), guesses=guesses)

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
        samples = self.samples("train", self.size)
        shares = self.drawn_share, self.faint_share
        source = WithRoughMasks(samples, *shares) if self.rough_masks else samples
        if self.trainer is None:
            return DataLoader(source, self.batch_size, shuffle=True, num_workers=self.workers)
        return stream(source, len(samples), self.batch_size, self.trainer, self.workers)

    def _whole_images(self, split: str) -> DataLoader[Sample]:
        return DataLoader(self.samples(split, None), num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        return self._whole_images("val")

    def test_dataloader(self) -> DataLoader[Sample]:
        return self._whole_images("test")

    def predict_dataloader(self) -> DataLoader[Sample]:
        has_test = self.root is None or (self.root / "test").is_dir()
        return self._whole_images("test" if has_test else "val")

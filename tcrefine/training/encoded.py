"""A fixed number of views, each encoded once by the network's frozen part."""

from functools import partial

import torch
from torch import Tensor
from torch.utils.data import Dataset
from tqdm import tqdm

from tcrefine.data.views import Sample, Views
from tcrefine.networks.kept import Kept
from tcrefine.networks.running import encode, evaluating, weight_like
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.draws import Draws


def progress_bar(
    title: str, total: int, unit: str, done: int = 0, *, shown: bool = True
) -> "tqdm[object]":
    """With the time left. In a log file it moves twice a minute."""
    bar: tqdm[object] = tqdm(
        desc=title, total=total, initial=done, unit=unit, smoothing=0.02, disable=not shown
    )
    if shown and not bar.fp.isatty():
        bar.mininterval = bar.maxinterval = 30
    return bar


class Encoded(Dataset[Sample]):
    """View n depends on `seed` alone, so models with the same frozen part can share `kept`."""

    def __init__(
        self, views: Views, segmenter: TCSegmenter, count: int, seed: int, kept: Kept
    ) -> None:
        self.draws, self.segmenter = Draws(views, len(views), seed), segmenter
        self.count, self.seed, self.kept = count, seed, kept
        self.names = ["image", "target", "weight", *["depth", "parted"] * views.instances]

    def __len__(self) -> int:
        return self.count

    @torch.no_grad()
    def _compute(self, number: int) -> list[Tensor]:
        sample, network = self.draws[number], self.segmenter.backbone
        with evaluating(network):
            image = sample["image"][None].to(weight_like(network).device)
            maps = encode(network, image, self.segmenter.config)
        return [*(sample[name] for name in self.names), *(found[0] for found in maps)]  # type: ignore[literal-required]

    def _tensors(self, number: int) -> list[Tensor]:
        return self.kept.get(f"view-{self.seed}-{number}", partial(self._compute, number))

    def fill(self, *, shown: bool) -> None:
        """Encode views for as long as they can be kept."""
        with progress_bar("Encoding", self.count, "view", shown=shown) as bar:
            for number in range(self.count):
                if self.kept.has_room():
                    self._tensors(number)
                bar.update()

    def __getitem__(self, number: int) -> Sample:
        tensors = self._tensors(number)
        planes = {name: tensor.float() for name, tensor in zip(self.names, tensors, strict=False)}
        return Sample(**planes, index=number, encoded=tensors[len(self.names) :])  # type: ignore[typeddict-item]

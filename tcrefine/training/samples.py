"""An endless, seeded stream of training samples, which a resumed run joins where it stopped."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from tcrefine._types import Ints
from tcrefine.data.views import Sample, Views
from tcrefine.inference.pipeline import Pipeline
from tcrefine.networks.cache import FeatureCache
from tcrefine.networks.running import encode
from tcrefine.training.fitting import progress_bar


@lru_cache(maxsize=4)
def _order(seed: int, count: int, lap: int) -> Ints:
    return np.random.default_rng([seed, 0, lap]).permutation(count)


class Draws(Dataset[Sample]):
    """The sample at each place in the stream, augmentation included, depends on the seed alone."""

    def __init__(self, samples: Dataset[Sample], count: int, seed: int) -> None:
        self.samples, self.count, self.seed = samples, count, seed

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, place: int) -> Sample:
        lap, within = divmod(place, self.count)
        own = np.random.default_rng([self.seed, 1, place]).integers(2**63)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(own))
            return self.samples[int(_order(self.seed, self.count, lap)[within])]


class _Places(DistributedSampler[int]):
    """One process's places in the stream for an epoch, after the batches that are done."""

    def __init__(
        self, draws: Draws, batch_size: int, trainer: L.Trainer, steps: int | None
    ) -> None:
        super().__init__(draws, trainer.world_size, trainer.global_rank)
        whole, rest = divmod(self.num_samples, batch_size)
        batches = (
            steps * trainer.accumulate_grad_batches if steps else whole + (whole < 8 and rest > 0)
        )
        self.num_samples, self.batch_size, self.trainer = batch_size * batches, batch_size, trainer

    def __iter__(self) -> Iterator[int]:
        first = self.trainer.global_step * self.trainer.accumulate_grad_batches * self.batch_size
        return (self.rank + self.num_replicas * (first + i) for i in range(self.num_samples))


def stream(
    samples: Any, batch_size: int, trainer: L.Trainer, workers: int, steps: int | None = None
) -> DataLoader[Sample]:
    """A loader whose epochs take so many `steps`, or else one pass over the samples."""
    draws = Draws(samples, len(samples), torch.initial_seed())
    places = _Places(draws, batch_size, trainer, steps)
    return DataLoader(
        draws,
        batch_size,
        sampler=places,
        num_workers=workers,
        persistent_workers=workers > 0,
        generator=torch.Generator(),  # or resuming would take a number from the one that trains
    )


class Encoded(Dataset[Sample]):
    """A fixed number of views, each encoded once by the network's frozen part.

    View n depends on `seed` alone, so models with the same frozen part can share a `cache`.
    """

    def __init__(
        self, views: Views, pipeline: Pipeline, count: int, seed: int, cache: FeatureCache
    ) -> None:
        self.draws, self.pipeline = Draws(views, len(views), seed), pipeline
        self.count, self.seed, self.cache = count, seed, cache
        self.names = [
            "image",
            "target",
            "weight",
            *(["depth", "parted"] if views.instances else []),
        ]

    def __len__(self) -> int:
        return self.count

    def _compute(self, number: int) -> list[Tensor]:
        sample, pipeline = self.draws[number], self.pipeline
        with pipeline.running():
            image = sample["image"][None].to(pipeline.device)
            maps = encode(pipeline.network, image, pipeline.config)
        return [*(sample[name] for name in self.names), *(found[0] for found in maps)]  # type: ignore[literal-required]

    def _tensors(self, number: int) -> list[Tensor]:
        return self.cache.get(f"view-{self.seed}-{number}", partial(self._compute, number))

    def fill(self, *, shown: bool) -> None:
        """Encode views for as long as they can be kept."""
        with progress_bar("Encoding", self.count, "view", shown=shown) as bar:
            for number in range(self.count):
                if self.cache.has_room():
                    self._tensors(number)
                bar.update()

    def __getitem__(self, number: int) -> Sample:
        tensors = self._tensors(number)
        planes = {name: tensor.float() for name, tensor in zip(self.names, tensors, strict=False)}
        return Sample(**planes, index=number, encoded=tensors[len(self.names) :])  # type: ignore[typeddict-item]

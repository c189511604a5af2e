"""An endless, seeded stream of training samples, which a resumed run joins where it stopped."""

import itertools
from collections.abc import Collection, Iterator
from functools import lru_cache, partial
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from tcrefine._types import Ints
from tcrefine.data.patches import Patches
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

    def index(self, place: int) -> int:
        lap, within = divmod(place, self.count)
        return int(_order(self.seed, self.count, lap)[within])

    def __getitem__(self, place: int) -> Sample:
        own = np.random.default_rng([self.seed, 1, place]).integers(2**63)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(own))
            return self.samples[self.index(place)]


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
        None if isinstance(samples, Patches) else batch_size,  # a patch is a batch by itself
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
        self, views: Views, pipeline: Pipeline, seed: int, cache: FeatureCache, trainer: L.Trainer
    ) -> None:
        self.views, self.draws, self.numbers = views, Draws(views, len(views), seed), list[int]()
        self.pipeline, self.cache, self.trainer = pipeline, cache, trainer
        self.names = [
            "image",
            "target",
            "weight",
            *(("depth", "parted") if views.instances else ()),
        ]

    def __len__(self) -> int:
        return len(self.numbers)

    def _compute(self, number: int) -> list[Tensor]:
        sample, pipeline = self.draws[number], self.pipeline
        with pipeline.running(), self.trainer.precision_plugin.forward_context():
            image = sample["image"][None].to(pipeline.device)
            maps = encode(pipeline.network, image, pipeline.config)
        return [*(sample[name] for name in self.names), *(found[0] for found in maps)]  # type: ignore[literal-required]

    def _key(self, number: int) -> str:
        return f"view-{self.draws.seed}-{number}"

    def _tensors(self, number: int) -> list[Tensor]:
        return self.cache.get(self._key(number), partial(self._compute, number))

    def fill(self, count: int, held: Collection[int]) -> None:
        """Take the first `count` views but those of `held` files, and encode what can be kept."""
        own = (
            n for n in itertools.count() if self.views.places[self.draws.index(n)][0] not in held
        )
        self.numbers = [next(own), *itertools.takewhile(lambda n: n < count, own)]
        new = [n for n in self.numbers if self._key(n) not in self.cache]
        shown = bool(new and self.trainer.is_global_zero and self.trainer.progress_bar_callback)
        with progress_bar("Encoding", len(new), "view", shown=shown) as bar:
            for number in new:
                if self.cache.has_room():
                    self._tensors(number)
                bar.update()

    def __getitem__(self, index: int) -> Sample:
        tensors = self._tensors(self.numbers[index])
        planes = {name: tensor.float() for name, tensor in zip(self.names, tensors, strict=False)}
        return Sample(**planes, index=index, encoded=tensors[len(self.names) :])  # type: ignore[typeddict-item]

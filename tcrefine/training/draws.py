"""An endless, seeded stream of training samples, which a resumed run joins where it stopped."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from tcrefine._types import Ints
from tcrefine.data.views import Sample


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


class Places(DistributedSampler[int]):
    """One process's places in the stream for an epoch, after the `done()` batches before it."""

    def __init__(
        self, draws: Draws, batch_size: int, done: Callable[[], int], processes: int, rank: int
    ) -> None:
        super().__init__(draws, processes, rank)
        whole, rest = divmod(self.num_samples, batch_size)
        self.num_samples = batch_size * (whole + (whole < 8 and rest > 0))
        self.batch_size, self.done = batch_size, done

    def __iter__(self) -> Iterator[int]:
        first = self.done() * self.batch_size
        return (self.rank + self.num_replicas * (first + i) for i in range(self.num_samples))


def stream(
    samples: Dataset[Sample], count: int, batch_size: int, trainer: L.Trainer, workers: int
) -> DataLoader[Sample]:
    """A loader that starts each epoch at the trainer's own place in the stream."""
    draws = Draws(samples, count, torch.initial_seed())
    places = Places(
        draws,
        batch_size,
        lambda: trainer.global_step * trainer.accumulate_grad_batches,
        trainer.world_size,
        trainer.global_rank,
    )
    return DataLoader(
        draws, batch_size, sampler=places, num_workers=workers, persistent_workers=workers > 0
    )

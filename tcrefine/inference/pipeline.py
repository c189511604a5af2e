"""The parts of a model that inference needs: a network, its configuration and a refiner."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.running import NetworkOutput, decode_each, evaluating
from tcrefine.refiner.module import TCGeodesicRefiner
from tcrefine.refiner.options import Options

_Item = TypeVar("_Item")
BATCH_SIZE = 8
_ITEM_PIXELS = 512**2  # larger items make a batch shorter, so that its memory stays the same


@dataclass(frozen=True, eq=False)
class Pipeline:
    network: nn.Module
    config: BackboneConfig
    refiner: TCGeodesicRefiner
    batch_size: int = BATCH_SIZE

    @property
    def device(self) -> torch.device:
        return self.refiner.settling.device

    @property
    def grid(self) -> int | None:
        """The side of the square that a learned score's curves are drawn on."""
        return self.refiner.options.grid or self.config.preparation.size

    def keywords(self, given: dict[str, Any]) -> dict[str, Any]:
        """For a call of the refiner. A learned score works on the square that the network sees."""
        return {"grid": self.grid, **given} if self.refiner.features else given

    def options(self, **given: Any) -> Options:
        return self.refiner.options_with(**self.keywords(given))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Eval mode and no gradients, whatever mode the model was left in."""
        with evaluating(self.network), evaluating(self.refiner), torch.no_grad():
            yield

    def batches(
        self, items: Iterable[_Item], pixels: Callable[[_Item], int]
    ) -> Iterator[list[_Item]]:
        batch, room = list[_Item](), self.batch_size * _ITEM_PIXELS
        for item in items:
            batch.append(item)
            room -= max(pixels(item), _ITEM_PIXELS)
            if room <= 0:
                yield batch
                batch, room = [], self.batch_size * _ITEM_PIXELS
        if batch:
            yield batch

    def run(self, images: Sequence[Tensor], *, features: bool = True) -> list[NetworkOutput]:
        """The network's output for each image (1, channels, H, W); they may differ in size."""
        tap = features and bool(self.refiner.features)
        outputs = decode_each(self.network, images, self.config, tap=tap)
        if any(part.isnan().any() for output in outputs for part in output if part is not None):
            raise ValueError(
                "The network gives NaN, so its training has diverged or float16 has overflowed. "
                "Run it in float32, or train it again with a lower learning rate."
            )
        return outputs

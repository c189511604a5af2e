"""A learned score to time, on the `photo` network. An untrained one has no valley to follow."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.photos import photos
from benchmarks.report import RUNS
from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter

_STORED = RUNS / "speed" / "learned.safetensors"
_SIDE, _PHOTOS, _STEPS = 128, 64, 400


@cache
def _photo() -> TCSegmenter:
    return TCSegmenter.load("photo")


@torch.no_grad()
def _outputs(image: Tensor) -> tuple[Tensor, Tensor]:
    """The network's logits, and its decoder's features."""
    seen: list[Tensor] = []
    with _photo().backbone.decoder.register_forward_hook(lambda *given: seen.append(given[2])):
        return _photo().network_logits(image), seen[0]


def _squeezed(planes: Tensor, side: int = _SIDE) -> Tensor:
    return F.interpolate(planes, (side, side), mode="bilinear", antialias=True)


def _planes(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.atleast_3d(values)).permute(2, 0, 1)[None].float()


def features_of(image: Tensor, grid: int) -> Tensor:
    """At a quarter of the grid, as a network that saw the grid would give them."""
    return _squeezed(_outputs(image)[1], grid // 4)


def batch_of(numbers: Iterable[int]) -> tuple[Tensor, Tensor]:
    """Training photos and their labels, on a small square."""
    chosen = [photos("train")[n] for n in numbers]
    images = torch.cat([_squeezed(_planes(photo.image)) for photo in chosen])
    return images, torch.cat([_squeezed(_planes(photo.label)) for photo in chosen]).clamp(0, 1)


def _trained() -> TCGeodesicRefiner:
    outputs = [_outputs(_planes(photo.image)) for photo in photos("train")[:_PHOTOS]]
    samples = [
        (_squeezed(logits), _squeezed(features, _SIDE // 4), *batch_of([n]))
        for n, (logits, features) in enumerate(outputs)
    ]
    torch.manual_seed(0)
    refiner, loss = TCGeodesicRefiner(features=samples[0][1].shape[1]), GeodesicLoss()
    optimiser = torch.optim.AdamW(refiner.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, total_steps=_STEPS)
    for step in range(_STEPS):
        logits, features, image, target = samples[step % _PHOTOS]
        loss(refiner(logits, image, features=features, curves=False), target).backward()
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    return refiner


def learned_refiner() -> TCGeodesicRefiner:
    if not _STORED.exists():
        _STORED.parent.mkdir(parents=True, exist_ok=True)
        _trained().save(_STORED)
    return TCGeodesicRefiner.load(_STORED)

"""How the refiner's time and memory grow with a mask's length, pieces and holes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.timing import Target, compared, interleaved
from benchmarks.usage import measured
from tcrefine import TCGeodesicRefiner
from tcrefine._types import Bools

_NEARLY_LINEAR = Target(12, False)


def strips(count: int, length: int) -> Bools:
    """`count` wavy strips, each 30 pixels wide and `length` long."""
    y, x = np.mgrid[:64, : length + 16]
    strip = (np.abs(y - 32 - 8 * np.sin(x / 25)) < 15) & (x >= 8) & (x < length + 8)
    return np.tile(strip, (count, 1))


def sieve(rows: int, columns: int) -> Bools:
    """One plate with round holes, 12 pixels wide and 24 apart."""
    y, x = np.indices((24 * rows, 24 * columns)) % 24 - 11.5
    return np.pad(np.hypot(x, y) > 6, 12)


def _call(mask: Bools, band_width: float | None) -> Callable[[int], object]:
    refiner = TCGeodesicRefiner.load("photo", band_width=band_width)
    noise = np.random.default_rng(0).normal(0, 0.03, (1, 3, *mask.shape))
    image = torch.from_numpy(0.3 + 0.4 * mask + noise).float()
    logits = torch.from_numpy(8.0 * mask - 4).float()[None, None]
    return torch.inference_mode()(lambda _: refiner(logits, image))


def growth() -> list[list[str]]:
    rows = []
    for name, band_width, masks in (
        ("contour length", 5, (strips(1, 30_000), strips(1, 3000))),
        ("pieces", 5, (strips(400, 60), strips(40, 60))),
        ("holes", None, (sieve(40, 50), sieve(10, 20))),
    ):
        calls = [_call(mask, band_width) for mask in masks]
        times = interleaved(calls, 15)
        rows.append(compared(f"ten times the {name}: time", *times, _NEARLY_LINEAR))
        large, small = (measured(partial(call, 0))[1].gigabytes for call in calls)
        rows.append([f"ten times the {name}: memory", "", "", *_NEARLY_LINEAR.cells(large / small)])
    return rows

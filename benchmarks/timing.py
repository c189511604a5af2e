"""Side-by-side timing. It needs no torch."""

import os
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

HEADER = ("comparison", "first, ms", "second, ms", "ratio")


def cpu_time() -> float:
    """That of this process and its finished children, which other work hardly moves."""
    return time.process_time() + sum(os.times()[2:4])


def interleaved(
    contenders: Sequence[Callable[[int], object]],
    repeats: int,
    clock: Callable[[], float] = cpu_time,
) -> np.ndarray:
    """Seconds (contenders, repeats), after a warm-up. Each is called with the repeat's number."""
    seconds = np.zeros((len(contenders), repeats + 1))
    for repeat in range(repeats + 1):
        for number, contender in enumerate(contenders):
            start = clock()
            contender(max(repeat - 1, 0))
            seconds[number, repeat] = clock() - start
    return seconds[:, 1:]


def spread(seconds: np.ndarray) -> str:
    low, median, high = 1000 * np.percentile(seconds, [25, 50, 75])
    digits = 1 if median < 100 else 0
    return f"{median:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


class Target(NamedTuple):
    bound: float
    at_least: bool = True

    def cells(self, ratio: float) -> list[str]:
        """The docs get the figure; whoever runs this also sees the target."""
        met = ratio >= self.bound if self.at_least else ratio <= self.bound
        wanted = f"{'≥' if self.at_least else '≤'} {self.bound:.3g}"
        print(f"{ratio:.2f} {'meets' if met else 'MISSES'} its target of {wanted}", flush=True)
        return [f"{ratio:.2f}"]


def compared(name: str, first: np.ndarray, second: np.ndarray, target: Target) -> list[str]:
    """A table row. The ratio is that of the medians, first over second."""
    row = [name, spread(first), spread(second), *target.cells(np.median(first) / np.median(second))]
    print(*row, sep="  ", flush=True)
    return row

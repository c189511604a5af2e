"""Paired differences, with an uncertainty that covers both seeds and images."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from tcrefine._types import Array, Floats

Row = Mapping[str, Any]


class Difference(NamedTuple):
    mean: float
    error: float  # the standard error; NaN if there is nothing to estimate it from
    low: float  # the 95% interval
    high: float

    def __str__(self) -> str:
        return f"{100 * self.mean:+.1f} ± {100 * self.error:.1f}".removesuffix(" ± nan")


def mean_and_error(values: Sequence[float] | Array) -> tuple[float, float]:
    """The mean and its standard error. For a paired comparison, pass the differences."""
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else math.nan
    return float(np.mean(values)), float(error)


def losing_share(dice_changes: Sequence[float] | Array) -> float:
    """The share of images that lose over 2 points."""
    return float(np.mean(np.asarray(dice_changes) < -0.02))


def grid_of(rows: Sequence[Row], method: str, metric: str) -> tuple[Floats, Array]:
    """A method's scores (seeds, cases), and the file that each case comes from."""
    own = sorted(
        (row for row in rows if row["method"] == method),
        key=lambda row: (row["seed"], row["name"], row.get("slice", 0)),
    )
    seeds = len({row["seed"] for row in own})
    values = np.reshape([row[metric] for row in own], (seeds, -1))
    return values, np.array([row["name"] for row in own[: values.shape[1]]])


def difference(changes: Floats, files: Array) -> Difference:
    """The mean of `changes` (seeds, cases). Cases from one file, such as slices, count as one.

    The variances over seeds and over files add up, with Satterthwaite's degrees of freedom. Their
    interaction is in both, so the interval errs on the wide side. One file gives no variance,
    however many seeds there are, so its error and interval are NaN.
    """
    mean, seeds = float(changes.mean()), len(changes)
    names, file = np.unique(files, return_inverse=True)
    parts = []
    if seeds > 1:
        parts.append((changes.mean(1).var(ddof=1) / seeds, seeds - 1))
    if len(names) > 1:
        sums = np.bincount(file, changes.mean(0) - mean) / len(file)
        parts.append(((sums**2).sum() * len(names) / (len(names) - 1), len(names) - 1))
    variance = float(sum(part for part, _ in parts)) if len(names) > 1 else math.nan
    error = reach = math.sqrt(variance)
    if variance > 0:
        freedom = 1 / sum((part / variance) ** 2 / n for part, n in parts)
        reach = float(stdtrit(freedom, 0.975)) * error
    return Difference(mean, error, mean - reach, mean + reach)


def gain(rows: Sequence[Row], method: str, over: str, metric: str) -> Difference:
    (ours, files), (theirs, _) = (grid_of(rows, name, metric) for name in (method, over))
    return difference(ours - theirs, files)

"""Paired differences, with an uncertainty that covers both seeds and images."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from tcrefine._types import Array, Floats

Row = Mapping[str, Any]


class Difference(NamedTuple):
    mean: float
    error: float  # the standard error; NaN if there is nothing to estimate it from
    low: float  # the 95% interval
    high: float

    def __str__(self) -> str:
        return f"{100 * self.mean:+.1f} ± {100 * self.error:.1f}".removesuffix(" ± nan")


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
    interaction is in both, so the interval errs on the wide side.
    """
    mean, seeds = float(changes.mean()), len(changes)
    names, file = np.unique(files, return_inverse=True)
    parts = []
    if seeds > 1:
        parts.append((changes.mean(1).var(ddof=1) / seeds, seeds - 1))
    if len(names) > 1:
        sums = np.bincount(file, changes.mean(0) - mean) / len(file)
        parts.append(((sums**2).sum() * len(names) / (len(names) - 1), len(names) - 1))
    variance = sum(part for part, _ in parts) if len(names) > 1 else np.nan
    if not variance > 0:
        return Difference(mean, float(variance), mean - variance, mean + variance)
    freedom = variance**2 / sum(part**2 / n for part, n in parts)
    reach = float(stats.t.ppf(0.975, freedom) * variance**0.5)
    return Difference(mean, float(variance**0.5), mean - reach, mean + reach)


def gain(rows: Sequence[Row], method: str, over: str, metric: str) -> Difference:
    (ours, files), (theirs, _) = (grid_of(rows, name, metric) for name in (method, over))
    return difference(ours - theirs, files)

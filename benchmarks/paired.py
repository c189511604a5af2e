"""Paired differences between two methods' rows."""

import numpy as np

from benchmarks.report import Row
from tcrefine.metrics import difference


def column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def paired(rows: list[Row], others: list[Row], key: str) -> tuple[float, float]:
    """The mean difference and its standard error, with one patient's slices as one cluster."""
    return difference((column(rows, key) - column(others, key))[None], column(rows, "name"))[:2]


def gain(rows: list[Row], others: list[Row], key: str) -> str:
    mean, error = paired(rows, others, key)
    return f"{100 * mean:+.2f} ± {100 * error:.2f}"

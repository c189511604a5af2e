"""The ways in which stored values become intensities in [0, 1]."""

import numpy as np

from tcrefine._types import Array, Bools, Floats
from tcrefine.io.values.intensities import stretched

_SAMPLE = 2_000_000  # values that percentiles are taken from
_STRAYS = 3  # values at either end that never count


def _scan_span(volume: Array) -> tuple[float, float]:
    values = volume.ravel()
    sample = np.nan_to_num(values[:: values.size // 1_000_000 | 1], posinf=0, neginf=0)
    # Zero-filled margins say nothing of the tissue, however much of the field they take.
    low = float(np.percentile(sample, 0.5))
    tissue = sample[sample > low]
    return low, low + 1.15 * (float(np.percentile(tissue, 99.5)) - low if tissue.size else 0)


def normalise_scan(volume: Array, like: Array | None = None) -> Floats:
    """Map any intensity range to [0, 1] by the percentiles of `like`, or else of the volume."""
    return stretched(volume, *_scan_span((volume if like is None else like).astype(np.float32)))


def span_and_noise(
    channel: Array, unknown: Bools | None, tail: float
) -> tuple[float, float, float]:
    """A channel's lowest and highest values without a `tail` share at each end, and its noise.

    The noise is the median step between neighbours.
    """
    step = channel.size // _SAMPLE + 1
    rows = channel[::step].astype(np.float64)
    if unknown is not None:
        rows[unknown[::step]] = np.nan
    steps = np.abs(np.diff(rows, axis=1))
    values, steps = rows[np.isfinite(rows)], steps[np.isfinite(steps)]
    if not values.size:
        return 0.0, 1.0, 0.0
    skipped = min(max(int(tail * values.size), _STRAYS), values.size // 64)
    ends = [skipped, values.size - 1 - skipped]
    low, high = np.partition(values, ends)[ends].tolist()
    if low == high:  # a few marks on a flat ground
        low, high = float(values.min()), float(values.max())
    return low, high, float(np.median(steps)) if steps.size else 0.0

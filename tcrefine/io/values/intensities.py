"""Numbers of any type and range, as floats in [0, 1]."""

import numpy as np

from tcrefine._types import Array, Floats

_STRAYS = 16  # values at either end, and one more in 100,000
_SPECK = 4  # values
_NO_DATA = (-9999, 65535)  # at or beyond these, a far value is a mark and no measurement


def _full_scale(low: float, high: float) -> float | None:
    """What stands for white: 1, or the top of the bit depth in use. None for any other range."""
    if low >= -0.25 and high <= 1.25:
        return 1
    if low >= 0 and 16 <= high < 2**16:
        return next(2**b - 1 for b in (8, 10, 12, 14, 16, 17) if high <= 2**b - 1)
    return None


def _extremes(values: Array) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise ValueError("The image holds NaN or infinity. Replace them, say with np.nan_to_num.")
    return low, high


def full_span(values: Array) -> tuple[float, float]:
    """Black and white: of the bit depth in use, so that 12 bits in 16 are not dark.

    Floats near [0, 1] span that, and any other range spans itself.
    """
    if values.dtype == np.uint8:
        return 0, 255
    low, high = _extremes(values)
    return (0, scale) if (scale := _full_scale(low, high)) else (low, high)


def _without_marks(values: Array) -> Array:
    """Without a no-data value that the file did not declare."""
    for mark in _extremes(values):
        if not _NO_DATA[0] < mark < _NO_DATA[1] and (rest := values[values != mark]).size:
            low, high = _extremes(rest)
            if 0 < 8 * (high - low) < max(low - mark, mark - high):
                values = rest
    return values


def _is_noise(values: Array) -> bool:
    """Whether neighbours are no more alike than any two values."""
    return bool(len(values) > 1 and np.diff(values, axis=0).var() > 1.8 * values.var())


def image_span(values: Array) -> tuple[float, float]:
    """`full_span`, but a few stray values do not count, and a narrow range spans itself."""
    if values.dtype in (np.uint8, bool):
        return full_span(values)
    known = _without_marks(values.ravel())
    strays = min(known.size // 256, _STRAYS + known.size // 100_000)
    low, high = map(float, np.partition(known, (strays, -1 - strays))[[strays, -1 - strays]])
    if low == high:
        return full_span(known)
    scale = _full_scale(low, high)
    if scale and high - low >= scale / (16 if scale > 255 else 64):
        return 0, scale
    reach = np.float64(high - low) / 4
    near = known[(known >= low - reach) & (known <= high + reach)]
    # Where all else is noise, a speck is what the image shows.
    speck = known.size - near.size >= _SPECK and _is_noise(values.clip(low, high) - low)
    return _extremes(known if speck else near)


def stretched(values: Array, low: float, high: float) -> Floats:
    """From `low` at 0 to `high` at 1, and clipped."""
    if (low, high) == (0, 1) and values.min() >= 0 and values.max() <= 1:
        return values.astype(np.float32, copy=False)
    # Single precision would round a narrow range on a large offset away.
    exact = np.result_type(values.dtype, np.float32).type
    shifted = np.clip(values.astype(exact, copy=False), exact(low), exact(high))
    shifted -= exact(low)
    shifted /= exact(max(high - low, 1e-30))
    return shifted.astype(np.float32, copy=False)


def full_range(values: Array) -> Floats:
    """For values of which every one counts, such as a soft mask's."""
    return stretched(values, *full_span(values))


def unit_range(values: Array) -> Floats:
    """For an image's intensities."""
    return stretched(values, *image_span(values))

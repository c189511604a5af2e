"""From what an image file stores to what it shows."""

import warnings

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.io.rasters import Raster
from tcrefine.io.values.intensities import full_span, image_span

_OPAQUE = (1, 255, 1023, 4095, 16383, 65535)


def is_transparency(alpha: Array) -> bool:
    """Whether a band is mostly opaque where it is not clear, as no measured band is."""
    top = alpha.max()
    if alpha.min() == top:
        return top in _OPAQUE
    full = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "ui" else 1
    shown, opaque = np.count_nonzero(alpha), np.count_nonzero(alpha >= 0.97 * full)
    return bool(top <= full and opaque >= shown / 4 and shown - opaque <= alpha.size / 2)


def _like(values: Array, original: Array) -> Array:
    return (values if original.dtype.kind == "f" else np.rint(values)).astype(original.dtype)


def _unknown(values: Array, declared: Bools | None) -> Bools | None:
    unknown = declared
    if values.dtype.kind == "f":
        missing = np.asarray(~np.isfinite(values).all(-1))
        unknown = missing if declared is None else missing | declared
    return unknown if unknown is not None and unknown.any() else None


def _with_alpha(values: Array, alpha: Array | None) -> tuple[Array, Array | None]:
    """The channels, and the opacity if some pixels are clear."""
    if alpha is None:
        return values, None
    if is_transparency(alpha):
        return values, (alpha / alpha.max()).astype(np.float32) if alpha.min() == 0 else None
    warnings.warn("its alpha band is no transparency, so it is kept as a channel.", stacklevel=4)
    return np.dstack([values, alpha]), None


def displayed(raster: Raster) -> tuple[Array, Bools | None, Bools | None]:
    """The values with channels last, where they are unknown, and where they are clear.

    Transparent parts are laid on grey, so that colours hidden under them count for nothing.
    """
    values, alpha = raster.values, raster.alpha
    if raster.palette is not None:
        shown = raster.palette.take(values, axis=0)
        values, alpha = shown[..., :3], shown[..., 3] if alpha is None else alpha
    elif raster.peak:
        values = values / np.float32(raster.peak)
    values = values.reshape(*values.shape[: 2 + raster.volume], -1)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    values, opacity = _with_alpha(values, alpha)
    if values.shape[-1] == 3 and (values == values[..., :1]).all():
        values = values[..., :1]
    unknown = _unknown(values, raster.unknown)
    known = values if unknown is None else values[~unknown]
    if raster.inverted and known.size:
        values = _like(sum(full_span(known)) - values.astype(np.float64), values)
    if opacity is None or not known.size:
        return values, unknown, None
    clear = opacity == 0
    grey = sum(image_span(values[~clear] if unknown is None else known)) / 2
    values = _like(values * opacity[..., None] + grey * (1 - opacity[..., None]), values)
    return values, unknown, clear

"""Deciding whether a mask's numbers are labels or probabilities."""

import warnings

import numpy as np
from scipy import ndimage

from tcrefine._types import Array
from tcrefine.io.lossy import solid_levels, without_ripple
from tcrefine.io.values.intensities import full_range
from tcrefine.io.values.labels import distinct, softness

_WHITES = (255, 65535)
LARGEST_STRAY = 9  # pixels


def _whole(values: Array, kind: str) -> Array | None:
    """The labels that floats stand for, if they are whole numbers but for rounding."""
    rounded, top = np.rint(values), float(values.max())
    error = float(np.abs(values - rounded).max())
    if not error < 0.5 or (error > 0 and top <= 1.25 and kind != "labels"):
        return None
    if error > 0.1:  # labels that were scaled into 8 bits are off by up to half a step
        step = (top - float(values.min())) / 255
        if error > 0.1 + step / 2 or len(distinct(rounded)) < len(distinct(values)):
            return None
    return np.asarray(rounded.astype(np.int32 if top < 2**31 else np.int64))


def _probabilities(values: Array) -> Array:
    if values.dtype.kind == "f" and not (values.min() >= 0 and values.max() > 64):
        return values
    return values.astype(np.float32) if values.max() <= 1 else full_range(values)


def _only_strays(values: Array, snapped: Array) -> bool:
    """Whether the pixels that differ are specks, of which few stand out from their surroundings."""
    odd = snapped != values
    if odd.mean() >= 0.1:
        return False
    if np.bincount(ndimage.label(odd, np.ones((3, 3)))[0][odd]).max() > LARGEST_STRAY:
        return False
    around = ndimage.grey_closing(snapped, 5)[odd]  # a dark speck in white may be a tiny class
    far = np.count_nonzero(np.abs(values[odd].astype(np.int32) - around) > snapped.max() // 4)
    edge = np.count_nonzero(np.diff(snapped, axis=0))
    return bool(far <= min(0.05 * np.count_nonzero(snapped), max(edge / 4, LARGEST_STRAY)))


def _black_and_white(values: Array, levels: Array) -> Array | None:
    """The mask as 0 and white or as probabilities, if no other level is a label of its own."""
    white = int(levels[-1])
    if white not in _WHITES or levels[0] != 0:
        return None
    snapped = (values > white // 2) * values.dtype.type(white)
    if _only_strays(values, snapped):
        warnings.warn(
            f"stray grey pixels in a mask of 0 and {white} are rounded to those. If they are "
            "labels, pass --mask-kind labels.",
            stacklevel=2,
        )
        return np.asarray(snapped)
    grey = (np.minimum(levels, white - levels) > white // 4).any()
    blended = grey and len(levels) <= 8 and not solid_levels(values)[1][1:-1].any()
    return full_range(values) if blended else None


def from_numbers(values: Array, kind: str) -> Array:
    """One number for each pixel or voxel, as bool, integer labels or float probabilities."""
    if values.dtype == bool:
        return values
    if kind == "soft":
        return _probabilities(values)
    if values.ndim == 3:  # one slice below another
        slices = np.moveaxis(values, 2, 0)
        sheet = from_numbers(slices.reshape(-1, values.shape[1]), kind)
        return np.moveaxis(sheet.reshape(slices.shape), 0, 2)
    if values.dtype.kind == "f":
        if (whole := _whole(values, kind)) is not None:
            return from_numbers(whole, kind)
        if kind == "labels" or (values.min() >= 0 and 1.25 < values.max() <= 64):
            raise ValueError(
                f"its values run to {values.max():.3g}, and are not whole labels. Resample labels "
                "by nearest neighbour; give probabilities from 0 to 1, without --mask-kind labels."
            )
        return _probabilities(values)
    levels = distinct(values)
    if len(levels) <= 2 or levels[-1] < 64:
        return values
    if levels[0] >= 0 and levels[-1] <= 255:
        smooth = without_ripple(values.astype(np.uint8)[..., None])
        if smooth is not None:
            return smooth[..., 0]
    if kind == "labels":
        return values
    if (plain := _black_and_white(values, levels)) is not None:
        return plain
    soft = softness(values) if kind == "auto" else 0
    if 0.2 < soft < 0.8:
        raise ValueError(
            f"its {len(levels)} grey levels could be labels or probabilities. "
            "Say which with --mask-kind labels or --mask-kind soft."
        )
    return full_range(values) if soft > 0.5 else values

"""Recovering a mask's few colours after JPEG or anti-aliasing has smeared them."""

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq

from tcrefine._types import Array, Bools
from tcrefine.io.values.labels import distinct

_DISTINCT = 48  # colours nearer than this are one
_MOST = 64
_RIPPLE = 8  # some of a ripple's levels are this near to the one that it lies on


def packed(colours: Array) -> Array:
    """Colours (..., 3) as the numbers 0xRRGGBB."""
    return np.asarray(
        colours.astype(np.int32) @ 256 ** np.arange(colours.shape[-1])[::-1], np.int32
    )


def unpacked(numbers: Array, channels: int = 3) -> Array:
    return np.stack([numbers >> 8 * n & 255 for n in range(channels)][::-1], -1).astype(np.uint8)


def solid_levels(values: Array) -> tuple[Array, Bools]:
    """The levels of (H, W), and whether each fills flat areas, as a label does."""
    levels, corner = distinct(values), values[:-1, :-1]
    flat = (corner == values[:-1, 1:]) & (corner == values[1:, :-1]) & (corner == values[1:, 1:])
    inner, outer = (
        np.bincount(np.searchsorted(levels, corner[part]), minlength=len(levels))
        for part in (flat, ~flat)
    )
    return levels, 4 * inner > outer


def _main_colours(pixels: Array) -> Array:
    """The colours of flat areas, most common first, and then of thin things far from them all."""
    spread = (
        ndimage.maximum_filter(pixels, (5, 5, 1)) - ndimage.minimum_filter(pixels, (5, 5, 1))
    ).max(2)
    colours: list[Array] = []
    flat = pixels[spread <= _DISTINCT // 2].astype(np.float32)
    flat = flat[:: 1 + len(flat) // 200_000]
    while len(flat) >= 12 and len(colours) < _MOST:
        _, first, counts = np.unique(flat // 16, axis=0, return_index=True, return_counts=True)
        near = np.abs(flat - flat[first[counts.argmax()]]).max(1) < _DISTINCT / 2
        colours.append(np.median(flat[near], axis=0))
        flat = flat[np.abs(flat - colours[-1]).max(1) >= _DISTINCT]
    every = pixels.reshape(-1, pixels.shape[2])
    colours = colours or [every.min(0)]
    if len(colours) == 1:
        gap = np.abs(every - np.float32(colours[0])).max(1)
        if gap.max() > 2 * _DISTINCT:
            colours.append(np.median(every[gap > 0.7 * gap.max()], axis=0))
    found = np.rint(colours)
    return np.where(found < 20, 0, np.where(found > 235, 255, found)).astype(np.float32)


def snap_colours(pixels: Array) -> tuple[Array, float]:
    """Move each of the uint8 pixels (H, W, channels) to the nearest main colour.

    Also gives the sharpness: the share of each new boundary's jump that was already there, which
    is near 1 for a hard mask and small for a soft one.
    """
    colours = _main_colours(pixels)
    nearest = vq(pixels.reshape(-1, pixels.shape[2]).astype(np.float32), colours)[0].reshape(
        pixels.shape[:2]
    )
    if len(colours) > 2:
        # A blend of two colours can be nearest to a third, so only colours at hand may win.
        solid = ndimage.maximum_filter(nearest, 3) == ndimage.minimum_filter(nearest, 3)
        best = np.full(nearest.shape, np.inf)
        at_hand = [ndimage.maximum_filter(solid & (nearest == n), 9) for n in range(len(colours))]
        for number, colour in enumerate(colours):
            distance = np.where(at_hand[number], np.square(pixels - colour).sum(2), np.inf)
            nearest[distance < best] = number
            best = np.minimum(best, distance)
    snapped = colours[nearest]
    jumps = [np.abs(np.diff(snapped, axis=a)).sum(2) for a in (0, 1)]
    steps = [np.abs(np.diff(pixels.astype(np.int16), axis=a)).sum(2) for a in (0, 1)]
    total = sum(jump.sum() for jump in jumps)
    there = sum(step[jump > 0].sum() for step, jump in zip(steps, jumps, strict=True))
    return snapped.astype(np.uint8), float(there / total) if total else 1.0


def without_ripple(pixels: Array) -> Array | None:
    """The flat colours of uint8 pixels (H, W, channels) that were once a JPEG; otherwise None."""
    if all(np.abs(np.diff(pixels.astype(np.int16), axis=a)).max(initial=0) < 32 for a in (0, 1)):
        return None  # only a hard edge leaves ripple
    levels, solid = solid_levels(packed(pixels))
    if 2 * solid.sum() > len(levels) or len(levels) > 20_000:
        return None
    # Dark levels prove nothing: 1 beside 0 is as likely a thin label.
    colours = unpacked(levels, pixels.shape[2]).astype(np.float32)
    bright = colours.max(1) >= _DISTINCT
    flat, loose = colours[bright & solid], colours[bright & ~solid]
    flat = flat if len(flat) else loose[-1:]
    if not len(loose) or not np.any((gaps := vq(loose, flat)[1])[gaps > 0] <= _RIPPLE):
        return None
    snapped, sharpness = snap_colours(pixels)
    far = np.abs(pixels.astype(np.int16) - snapped).max(2) > _DISTINCT
    edge = np.count_nonzero(np.diff(packed(snapped), axis=0))
    return snapped if edge and sharpness > 0.8 and far.sum() <= edge / 4 else None

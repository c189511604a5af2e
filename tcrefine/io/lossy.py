"""Recovering a mask's few colours after JPEG or anti-aliasing has smeared them."""

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import vq

from tcrefine._types import Array

_DISTINCT = 48  # colours nearer than this are one
_MOST = 64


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

"""A ring's length, without the staircase of the pixels that it was drawn through.

Smoothing removes the stairs, but it also rounds corners. So corners are first rebuilt, where two
straight stretches meet, and only the arcs between them are smoothed.
"""

import numpy as np
import scipy

from tcrefine._types import Array, Floats

_STEP = 0.5  # between samples; this and the other lengths are in pixels
_SMOOTHING = 2.0
# Of the stretches beside a corner, the longer counts if it is straight too. With shorter ones, the
# tip of an ellipse would pass for a corner.
_ARMS = (14, 24)
_GAP = 1.5  # how far from a corner the pixels round it
_STRAIGHT = 0.33  # the root mean square of a straight edge's stairs is below this
_LEAST_TURN = np.radians(65)
_REACH = 1.8  # how far beyond the ring a corner can lie


def _resampled(points: Array) -> Array:
    along = np.r_[0, np.abs(np.diff(points)).cumsum()]
    count = max(round(along[-1] / _STEP), 8)
    return np.asarray(np.interp(np.arange(count) * along[-1] / count, along, points))


def _lines_ahead(points: Array) -> tuple[Array, Array]:
    """A point on the straight stretch after each point, and its direction; NaN if there is none."""
    centres, directions = np.full((2, len(points)), np.nan, complex)
    for arm in _ARMS:
        size = 2 * round(arm / _STEP / 2) + 1
        middle = round(_GAP / _STEP) + size // 2
        mean, square, power = (
            np.roll(scipy.ndimage.uniform_filter1d(v, size, mode="wrap"), -middle)
            for v in (points, points**2, np.abs(points) ** 2)
        )
        axis = square - mean**2  # its angle is twice the principal axis's
        straight = power - np.abs(mean) ** 2 - np.abs(axis) < 2 * _STRAIGHT**2
        straight &= (arm == min(_ARMS)) | ~np.isnan(centres)
        direction = np.exp(0.5j * np.angle(axis))
        direction *= np.where(((mean - points) / direction).real < 0, -1, 1)
        centres[straight], directions[straight] = mean[straight], direction[straight]
    return centres, directions


def _corners(points: Array) -> tuple[Array, Array]:
    """The samples that are nearest to corners, and those corners."""
    if len(points) * _STEP < 3 * min(_ARMS):
        return np.zeros(0, int), points[:0]
    ahead, forward = _lines_ahead(points)
    behind, backward = (part[::-1] for part in _lines_ahead(points[::-1]))
    with np.errstate(all="ignore"):
        corners = ahead + forward * ((behind - ahead) / backward).imag / (forward / backward).imag
        turn, reach = np.abs(np.angle(-forward / backward)), np.abs(corners - points)
    score = np.where((turn > _LEAST_TURN) & (reach < _REACH), turn - reach, -np.inf)
    score -= 1e-9 * np.arange(len(points))  # breaks ties
    best = scipy.ndimage.maximum_filter1d(score, 2 * round(min(_ARMS) / _STEP) + 1, mode="wrap")
    found = np.flatnonzero(np.isfinite(score) & (score == best))
    return found, corners[found]


def _smoothed(ring: Array, width: float) -> Array:
    """Blurring shrinks a curve, so what it took is blurred too, and given back."""
    once = scipy.ndimage.gaussian_filter1d(ring, width / _STEP, mode="wrap")
    return np.asarray(
        once + scipy.ndimage.gaussian_filter1d(ring - once, width / _STEP, mode="wrap")
    )


def _smoothed_arc(arc: Array) -> Array:
    """Its ends stay, as its departure from its chord is continued by an odd reflection."""
    chord = np.linspace(arc[0], arc[-1], len(arc))
    bulge = arc - chord
    return np.asarray(chord + _smoothed(np.r_[bulge, -bulge[-2:0:-1]], _SMOOTHING)[: len(arc)])


def smooth_length(ring: Floats, spacing: tuple[float, float] = (1, 1)) -> float:
    """The length of a closed ring (N, 2) in pixels, each of `spacing` in width and height."""
    points = _resampled((ring - ring[0]) @ np.array([1, 1j]))
    at, corners = _corners(points)
    if len(at):
        gap, twice = round(_GAP / _STEP), np.r_[points, points]
        ends = zip(
            at, np.r_[at[1:], at[0] + len(points)], corners, np.roll(corners, -1), strict=True
        )
        curve = np.concatenate(
            [_smoothed_arc(np.r_[a, twice[i + gap : j - gap + 1], b]) for i, j, a, b in ends]
        )
    else:
        curve = _smoothed(points, min(_SMOOTHING, len(points) * _STEP / 16))
    steps = np.diff(curve, append=curve[0])
    return float(np.hypot(steps.real * spacing[0], steps.imag * spacing[1]).sum())

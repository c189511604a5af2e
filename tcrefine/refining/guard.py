"""Whether the image gives a reason to move an outline.

A curve always finds somewhat stronger edges than a careful label has, since it looks for them. The
mark of a rough mask is that its outline cuts across the image's edges, which the new one follows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.measure import block_reduce

from tcrefine._types import Array, Bools, Floats, Ints

_RADIUS = 4  # of the window that is read around a point of an outline
_IMAGE_BLUR, _OUTLINE_BLUR = 0.9, 1.2
_MOST_POINTS = 20_000  # of each outline
_PHOTO_AREA = 120_000
_FLAT = (0.5, 0.05, 0.05)  # the readings of a mask with no outline
_OPPONENT = np.array([[1, 1, 1], [3, -3, 0], [1.5, 1.5, -3]], np.float32).T / 3


class Signs(NamedTuple):
    """What speaks for a change to a mask, or against it. None depends on the image's range."""

    alignment: (
        Array  # log of how far the old outline strays from the edges' direction, over the new
    )
    edge_gain: Array  # log of the new outline's edge strength over the old one's
    contrast: Array  # log of the new outline's edge strength over the image's spread
    one_sided: Array  # 1 if it only grows or shrinks, which may be the labeller's convention
    grey: Array  # 1 if there is no colour to tell an object's edge from its texture


# From a logistic regression on rough and good masks of `train` and `val`: see docs/refining.md.
_WEIGHTS = {"alignment": 4.0, "edge_gain": 6.0, "contrast": 1.5, "one_sided": -4.0, "grey": -4.0}
_ENOUGH = 2.2
_ENOUGH_IF_SOFT = 3.2  # probabilities let the curve go further, so a mistake costs more
_ENOUGH_FOR_A_PART = 10.0  # of many parts, some find an edge by chance


def _boundary(labels: Array) -> Bools:
    """The pixels on either side of a change of label."""
    found = np.zeros(labels.shape, bool)
    for plane, marks in ((labels, found), (labels.T, found.T)):
        steps = plane[1:] != plane[:-1]
        marks[1:] |= steps
        marks[:-1] |= steps
    return found


def _windows(values: Array, points: Ints) -> Array:
    """(N, side, side, ...) around each point (row, column)."""
    offsets = np.arange(-_RADIUS, _RADIUS + 1)
    rows, columns = ((points[:, n, None] + offsets).clip(0, values.shape[n] - 1) for n in (0, 1))
    return np.asarray(values[rows[:, :, None], columns[:, None]])


def _gradient(windows: Array, blur: float) -> Array:
    """At each window's centre, as x + iy."""
    offsets = np.arange(-_RADIUS, _RADIUS + 1)
    places = offsets + 1j * offsets[:, None]
    kernel = places * np.exp(-0.5 * np.abs(places / blur) ** 2)
    kernel = (kernel / (kernel.real * places.real).sum()).astype(np.complex64)
    return np.tensordot(windows, kernel, ((1, 2), (0, 1)))


def _colours(values: Floats) -> Floats:
    return values @ _OPPONENT if values.shape[-1] == 3 else values


def _length(gradient: Array) -> Floats:
    return np.asarray(np.linalg.norm(gradient, axis=1))


def _readings(windows: Floats, own: Bools, span: Array, spread: float) -> list[Array]:
    """For points of an outline: how far it strays from the edge's direction, and two strengths."""
    normal = np.exp(1j * np.angle(_gradient(own.astype(np.float32), _OUTLINE_BLUR)))
    edge = _gradient(_colours(windows), _IMAGE_BLUR) / spread
    # The squared sine between the two, which is a half where the image is flat.
    stray = (_length((edge / normal[:, None]).imag) ** 2 + 5e-7) / (_length(edge) ** 2 + 1e-6)
    # The square root lifts the foot of a soft edge, where people outline a glowing object.
    tones = np.sqrt(((windows - span[0]) / (np.ptp(span) + 1e-6)).clip(0, 1), dtype=np.float32)
    return [stray, _length(_gradient(_colours(tones), _IMAGE_BLUR)), _length(edge)]


def signs_of(image: Floats, before: Array, after: Array, parts: Ints, count: int) -> Signs:
    """Each sign has a value for the whole change, and then one for each of its numbered `parts`."""

    def mean(values: Array, where: Ints, blank: float) -> Array:
        """Each also counts one `blank` point, which stands for an outline that came or went."""
        sums, sizes = (np.bincount(where, w, count + 1)[1:] for w in (values, None))
        return np.asarray((np.r_[sums.sum(), sums] + blank) / (np.r_[sizes.sum(), sizes] + 1))

    beside = ndimage.maximum_filter(parts, 3)
    points = [np.argwhere(_boundary(labels)) for labels in (before, after)]
    points = [each[:: 1 + len(each) // _MOST_POINTS] for each in points]
    windows = [_windows(image, each) for each in points]
    sample = image.reshape(-1, image.shape[2])[:: before.size // _PHOTO_AREA | 1]
    spread = float(np.linalg.norm(_colours(sample).std(0))) + 1e-6
    span = np.percentile(np.concatenate([*(w[::7].ravel() for w in windows), sample[0]]), [1, 99])
    means = []
    for labels, at, window in zip((before, after), points, windows, strict=True):
        own = _windows(labels, at) == labels[tuple(at.T)][:, None, None]
        where, readings = beside[tuple(at.T)], _readings(window, own, span, spread)
        blanks = [r.mean() for r in readings] if len(at) else _FLAT
        means.append([mean(r, where, blank) for r, blank in zip(readings, blanks, strict=True)])
    (old_stray, old_tone, _), (new_stray, new_tone, new_edge) = means
    moved = parts > 0
    growth = (after[moved] > 0).astype(np.float32) - (before[moved] > 0)
    return Signs(
        alignment=np.log((old_stray + 0.01) / (new_stray + 0.01)),
        edge_gain=np.log((new_tone + 1e-3) / (old_tone + 1e-3)),
        contrast=np.log(new_edge + 1e-3),
        one_sided=np.abs(mean(growth, parts[moved], 0)),
        grey=np.full(count + 1, (sample == sample[:, :1]).all()),
    )


def supported(image: Floats, before: Array, after: Array, *, soft: bool = False) -> Array:
    """`after` itself if the image supports the change; else `before` with the parts that it does.

    Args:
        image: (H, W, channels).
        before: Labels (H, W).
        after: The labels that the curves gave.
        soft: Whether `before` came from probabilities.
    """
    parts, count = ndimage.label(before != after, np.ones((3, 3)))
    if not count:
        return after
    # A large image is judged at the scale of the change, since its edges may be as wide.
    shift = np.count_nonzero(parts) / max(int(_boundary(before).sum()), 1)
    step = max(1, round(min(shift, math.sqrt(before.size / _PHOTO_AREA))))
    if step > 1:
        image = block_reduce(image, (step, step, 1), np.nanmean, np.nan)
    old, new, numbers = (each[::step, ::step] for each in (before, after, parts))
    signs = signs_of(image, old, new, numbers, count)
    scores = np.sum([weight * getattr(signs, name) for name, weight in _WEIGHTS.items()], axis=0)
    if scores[0] > (_ENOUGH_IF_SOFT if soft else _ENOUGH):
        return after
    return np.where(np.r_[False, scores[1:] > _ENOUGH_FOR_A_PART][parts], after, before)

"""How far to trust a result, without its label."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.draw import polygon2mask

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.layer.reading import Reading
from tcrefine.layer.starts import ridges

_SOFTER = 3.0  # a network is far too sure of itself; this divides its logits
_UNLIKELY = 0.15  # a softened probability under this adds nothing to the area that may be missed
_SUPPORT = 0.3  # the power of the score's support
_UNHEARD_OF = 0.25
_ROOM = 0.25  # of a contour's box, on each side
_ROWS = 256  # at a time, so that the temporaries stay small


def support_of(reading: Reading) -> Floats:
    """For each pixel, from 0 to 1, whether a learned score sees a boundary. With none, 1."""
    shape = reading.logits.shape[2:]
    if reading.terms is None or not reading.terms.any():
        return np.ones(shape, np.float16)
    return (ridges(reading.terms, shape).amax(0) + 1).sigmoid().half().cpu().numpy()


def _softened(probability: Floats) -> Floats:
    ours, theirs = probability ** (1 / _SOFTER), (1 - probability) ** (1 / _SOFTER)
    return np.asarray(ours / (ours + theirs))


def _sums(mask: Array, probability: Floats) -> Floats:
    """The two sides of the expected Dice: twice the overlap, and the sum of the sizes."""
    chance = _softened(probability)
    missed = np.maximum(chance[~mask] - _UNLIKELY, 0).sum() / (1 - _UNLIKELY)
    return np.array([2 * chance[mask].sum(), np.count_nonzero(mask) + chance[mask].sum() + missed])


def _planes(labels: Array, probability: Floats) -> list[tuple[Array, Floats]]:
    if probability.ndim == labels.ndim:
        return [(labels > 0, probability)]
    return [(labels == c, probability[..., c]) for c in range(1, probability.shape[-1])]


def confidence_of(
    labels: Array, probability: Floats, support: Floats, *, never_empty: bool = False
) -> float:
    """The Dice to expect if the softened probabilities were true, less where outlines lack support.

    For an empty result, it is how sure the network is of its most doubtful pixel. That is
    worth little if its training files were `never_empty`.
    """
    if not labels.any():
        top = max(chance.max() for _, chance in _planes(labels, probability))
        sureness = float(np.clip(1 - _softened(np.asarray(top)) / 0.5, 0, 1))
        return sureness * (_UNHEARD_OF if never_empty else 1)
    sums, along = [], []
    for rows in (slice(y, y + _ROWS) for y in range(0, len(labels), _ROWS)):
        sums.append([_sums(*plane) for plane in _planes(labels[rows], probability[rows])])
        along.append(
            support[rows][ndimage.minimum_filter(labels[rows], 3, axes=(0, 1)) < labels[rows]]
        )
    (overlaps, sizes), edge = np.sum(sums, 0).T, np.concatenate(along, dtype=np.float32)
    expected = np.mean(overlaps[overlaps > 0] / sizes[overlaps > 0]) if overlaps.any() else 0
    return float(expected * (edge.mean() if edge.size else 1) ** _SUPPORT)


def with_confidence(
    contours: list[Contour], labels: Array, probability: Floats, support: Floats
) -> list[Contour]:
    """Each contour with the same measure, taken around it. Other objects count for nothing."""

    def judged(contour: Contour) -> Contour:
        low, high = contour.points.min(0), contour.points.max(0)
        room = _ROOM * (high - low) + 2
        left, top = np.maximum(low - room, 0).astype(int)
        right, bottom = (high + room).astype(int) + 1
        step = 1 + max(bottom - top, right - left) // 96
        box = np.s_[top:bottom:step, left:right:step]
        near = labels[box]
        chance = probability[box] if probability.ndim == 2 else probability[box][..., contour.label]
        points = contour.points[:: 1 + len(contour.points) // 200]
        inside = polygon2mask(near.shape, (points - (left, top))[:, ::-1] / step)
        own = inside & ((near == contour.label) != contour.is_hole)
        if contour.is_hole:
            counted, chance = own | (near == contour.label), 1 - chance
        else:
            counted = own | (near == 0)
        overlap, size = _sums(own[counted], chance[counted])
        x, y = np.rint(points).astype(int).clip(0, np.subtract(labels.shape[::-1], 1)).T
        along = support[y, x].mean(dtype=np.float32) ** _SUPPORT
        return replace(contour, confidence=float(along * overlap / size) if size else 0.0)

    return [judged(contour) for contour in contours]

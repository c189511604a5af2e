"""How far to trust a result, without its label."""

from dataclasses import replace

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour

_SOFTER = 3.0  # a network is far too sure of itself; this divides its logits
_UNHEARD_OF = 0.25
_ROOM = 0.25  # of a contour's box, on each side


def _softened(probability: Floats) -> Floats:
    ours, theirs = probability ** (1 / _SOFTER), (1 - probability) ** (1 / _SOFTER)
    return np.asarray(ours / (ours + theirs))


def _sums(mask: Array, probability: Floats) -> Floats:
    """Twice the overlap, and the sum of the sizes, where only a fair chance counts as area."""
    chance = _softened(probability)
    doubted = np.maximum(chance[~mask] - 0.15, 0).sum() / 0.85
    return np.array([2 * chance[mask].sum(), np.count_nonzero(mask) + chance[mask].sum() + doubted])


def _planes(labels: Array, probability: Floats) -> list[tuple[Array, Floats]]:
    if probability.ndim == labels.ndim:
        return [(labels > 0, probability)]
    return [(labels == c, probability[..., c]) for c in range(1, probability.shape[-1])]


def confidence_of(labels: Array, probability: Floats, *, never_empty: bool = False) -> float:
    """The Dice to expect of the labels, if the network's softened probabilities were true.

    For an empty result, it is how sure the network is of its most doubtful pixel. That is
    worth little if its training files were `never_empty`.
    """
    if not labels.any():
        top = max(chance.max() for _, chance in _planes(labels, probability))
        sureness = float(np.clip(1 - _softened(np.asarray(top)) / 0.5, 0, 1))
        return sureness * (_UNHEARD_OF if never_empty else 1)
    bands = range(0, len(labels), 256)  # so that the temporaries stay small
    sums = sum(
        np.array(
            [_sums(*plane) for plane in _planes(labels[y : y + 256], probability[y : y + 256])]
        )
        for y in bands
    )
    overlaps, sizes = np.asarray(sums).T
    present = overlaps > 0
    return float(np.mean(overlaps[present] / sizes[present])) if present.any() else 0.0


def with_confidence(contours: list[Contour], labels: Array, probability: Floats) -> list[Contour]:
    """Each contour with the same measure, taken around it. Other objects count for nothing."""
    from skimage.draw import polygon2mask

    def judged(contour: Contour) -> Contour:
        low, high = contour.points.min(0), contour.points.max(0)
        room = _ROOM * (high - low) + 2
        (left, top), (right, bottom) = (
            np.maximum(low - room, 0).astype(int),
            (high + room).astype(int) + 1,
        )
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
        return replace(contour, confidence=float(overlap / size) if size else 0.0)

    return [judged(contour) for contour in contours]

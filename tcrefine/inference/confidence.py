"""How far to trust a result, without its label."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.draw import polygon2mask

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.inference.maps import Maps
from tcrefine.inference.results import Prediction
from tcrefine.networks.config import BackboneConfig
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.postprocess import ridges

_SOFTER = 2.0  # a network is far too sure of itself; this divides its logits
_UNSEEN = 0.35  # the weight of an outline's unseen length, over the square root of its area
_UNHEARD_OF = 0.25
_POSSIBLE = 0.25  # the probability from which a place may hold a missed object
_JUDGED = 4_000_000  # the most pixels that are searched for those
_ROOM = 0.25  # of a contour's box, on each side


def _support(costs: CostMaps) -> Floats:
    """For each pixel, from 0 to 1, whether a learned score sees a boundary. With none, 1."""
    shape = costs.logits.shape[2:]
    if costs.terms is None or not costs.terms.any():
        return np.ones(shape, np.float16)
    return (ridges(costs.terms, shape).amax(0) + 1).sigmoid().half().cpu().numpy()


def _softened(probability: Floats) -> Floats:
    ours, theirs = probability ** (1 / _SOFTER), (1 - probability) ** (1 / _SOFTER)
    return np.asarray(ours / (ours + theirs))


def _expected_dice(mask: Array, probability: Floats) -> float:
    chance = _softened(probability)
    return float(2 * chance[mask].sum() / max(np.count_nonzero(mask) + chance.sum(), 1e-9))


def _supported(contour: Contour, support: Floats) -> float:
    """A stretch that the score does not see costs more, the longer it is beside the object."""
    last = np.subtract(support.shape[::-1], 1)
    x, y = np.rint(contour.points).astype(int).clip(0, last).T
    within = (x > 0) & (y > 0) & (x < last[0]) & (y < last[1])  # the border needs no support
    unseen = contour.perimeter * np.mean((1 - support[y, x]) * within, dtype=np.float32)
    return math.exp(-_UNSEEN * unseen / math.sqrt(max(contour.area, 1)))


def _found_share(mask: Array, chance: Floats) -> float:
    """The Dice to expect if the likely objects that the mask leaves out are real."""
    step = math.ceil((mask.size / _JUDGED) ** (1 / mask.ndim))
    inside, chance = mask[np.s_[::step,] * mask.ndim] > 0, chance[np.s_[::step,] * mask.ndim]
    parts, count = ndimage.label(inside | (chance > _POSSIBLE))
    is_left_out = np.bincount(parts[inside], minlength=count + 1) == 0
    missed = float(chance[is_left_out[parts] & (parts > 0)].sum())
    return 1 - missed / max(2 * np.count_nonzero(inside) + missed, 1)


def confidence_of(
    mask: Array, contours: list[Contour], chance: Floats, config: BackboneConfig
) -> float:
    """The mean over a mask's contours, by their areas, less for what was dropped or missed.

    `chance` is each pixel's probability of belonging to it. For an empty mask, this is how sure the
    network is of its most doubtful pixel. That is worth little if no training file was empty.
    """
    if judged := [contour for contour in contours if not math.isnan(contour.confidence)]:
        areas = [max(contour.area, 1) for contour in judged]
        mean = float(np.average([contour.confidence for contour in judged], weights=areas))
        return mean * _found_share(mask, chance)
    sureness = float(np.clip(1 - _softened(np.asarray(chance.max()).clip(0, 1)) / 0.5, 0, 1))
    return sureness * (_UNHEARD_OF if config.never_empty else 1)


def judged_contours(
    contours: list[Contour], labels: Array, probability: Floats, support: Floats
) -> list[Contour]:
    """Each contour with the Dice to expect around it, less where its outline lacks support.

    Other objects count for nothing.
    """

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
        expected = _expected_dice(own[counted], chance[counted])
        return replace(contour, confidence=expected * _supported(contour, support))

    return [judged(contour) for contour in contours]


def with_confidence(result: Prediction, maps: Maps) -> Prediction:
    contours = judged_contours(result.contours, result.mask, maps.probability, _support(maps.costs))
    return replace(result, contours=contours)

"""The first outline: the logits tidied, without their doubtful pieces, and perhaps flooded."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.refiner.costs.nodes import harmonics
from tcrefine.refiner.imaging.logits import object_logits, tidied
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options

_FLOODED_LOGIT = 4.0
_LEAST_BLUR = 0.7  # pixels; it takes the staircase off a flooded outline


def _unconvincing(logits: Floats, probability: Floats, options: Options) -> Bools:
    """The pixels of the pieces and holes of (H, W) that have too little evidence."""
    inside = logits > 0
    pieces, count = scipy.ndimage.label(inside, np.ones((3, 3)))
    if not count:
        return inside

    def means(parts: Floats, where: Bools, values: Floats) -> Floats:
        return np.bincount(parts[where], values[where]) / np.bincount(parts[where]).clip(1)

    evidence = means(pieces, inside, logits)
    least = options.relative_evidence * evidence.max()
    weak = (evidence < least) | (means(pieces, inside, probability) < options.evidence)
    weak[0] = False
    dropped = weak[pieces]
    gaps, count = scipy.ndimage.label(np.pad(~inside | dropped, 1, constant_values=True))
    if count > 1 and least:
        gaps = gaps[1:-1, 1:-1]
        holes = gaps > 1
        shallow = means(gaps, holes, -logits) < least
        shallow[:2] = False
        dropped = np.where(shallow[gaps], ~inside, dropped)
    return np.asarray(dropped)


def _judged(start: Tensor, given: Tensor, options: Options, exclusive: bool) -> Tensor:
    objects = object_logits(start, exclusive=exclusive)
    chances = object_logits(given.detach(), exclusive=exclusive).sigmoid()
    planes = zip(*(t.detach().flatten(0, 1).cpu().numpy() for t in (objects, chances)), strict=True)
    turned = np.stack([_unconvincing(z, chance, options) for z, chance in planes])
    turn = torch.as_tensor(turned, device=start.device).view_as(objects)
    if not exclusive:
        return torch.where(turn, -start, start)
    turn &= (objects > 0) | (start.argmax(1, keepdim=True) == 0)  # a hole may hold another class
    # A dropped piece falls to the background, and not to the next best class.
    ground = torch.where(
        (turn & (objects > 0)).any(1, keepdim=True), start.amax(1, True), start[:, :1]
    )
    return torch.cat([ground, start[:, 1:] - 2 * objects * turn], 1)


def _markers(side: Bools, reach: float) -> Bools:
    """The pixels of a side that lie `reach` deep, or half as deep as their piece goes."""
    depth, (parts, count) = scipy.ndimage.distance_transform_edt(side), scipy.ndimage.label(side)
    deepest = np.zeros(count + 1)
    np.maximum.at(deepest, parts[side], depth[side])
    return np.asarray(depth > np.minimum(reach, deepest / 2)[parts])


def flooded(inside: Bools, ridge: Floats, reach: float) -> Bools:
    """The watershed of `ridge`, from markers within and without the outline."""
    from skimage.segmentation import watershed

    if inside.all() or not inside.any():
        return inside
    markers = _markers(~inside, reach) + 2 * _markers(inside, reach).astype(np.int32)
    band = scipy.ndimage.binary_dilation(markers == 0)
    return np.asarray(np.where(band, watershed(ridge, markers * band, mask=band), markers) == 2)


def ridges(terms: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Minus the least log ψ over all directions (N, H, W), from its terms (N, 5, h, w)."""
    terms = terms.detach().float()
    least = torch.einsum("nhyx,hk->nkyx", terms, terms.new_tensor(harmonics(16))).amin(1, True)
    return -resize(least, shape)[:, 0]


def first_outline(
    logits: Tensor, terms: Tensor | None, options: Options, *, exclusive: bool
) -> Tensor:
    """Logits (B, C, H, W) that change sign on it. `terms` are a learned score's."""
    start = tidied(logits, options.smoothing, options.threshold, exclusive=exclusive)
    if options.evidence or options.relative_evidence:
        start = _judged(start, logits, options, exclusive)
    if not options.flood or terms is None:
        return start
    shape = logits.shape[2:]
    side, insides = math.sqrt(shape.numel()), object_logits(start, exclusive=exclusive) > 0
    blur = max(options.flood_blur * side, _LEAST_BLUR)
    planes = zip(
        insides.flatten(0, 1).cpu().numpy(), ridges(terms, shape).cpu().numpy(), strict=True
    )
    shares = [
        scipy.ndimage.gaussian_filter(
            np.float32(flooded(inside, ridge, options.flood * side)), blur
        )
        for inside, ridge in planes
    ]
    # The slope across the outline is the same whatever the blur, so that a curve can follow it.
    steep = (
        start.new_tensor(np.stack(shares) - 0.5).view(insides.shape) * _FLOODED_LOGIT * (1 + blur)
    )
    steep = steep.clamp(-_FLOODED_LOGIT, _FLOODED_LOGIT)
    return torch.cat([torch.zeros_like(start[:, : int(exclusive)]), steep], 1)

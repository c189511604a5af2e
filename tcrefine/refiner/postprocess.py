"""Post-processing: a blur, a threshold, rules for connected components, and a watershed.

`first_outline` does all of it on logits. Its result is where curves start, or else the final mask.
"""

import math

import numpy as np
import scipy
import skimage
import torch
from torch import Tensor

from tcrefine._types import Array, Bools, Floats, Ints
from tcrefine.refiner.costs.nodes import harmonics
from tcrefine.refiner.imaging.logits import object_logits, probabilities
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options

_FLOODED_LOGIT = 4.0
_LEAST_BLUR = 0.7  # pixels; it takes the staircase off a flooded outline
_SEED_BLUR, _SMALLEST_INSTANCE = 1.4, 24  # in the pixels of the network's view


def _gaussian(length: int, sigma: float, like: Tensor) -> Tensor:
    at = torch.arange(length, device=like.device, dtype=like.dtype)
    return (-0.5 * ((at[:, None] - at) / sigma).square().clamp_max(120)).softmax(0)


def thresholded(
    logits: Tensor, options: Options, *, exclusive: bool, tile: tuple[int, int] | None = None
) -> Tensor:
    """Blur by a share of the image's or a `tile`'s side, and move the threshold to a logit of 0.

    Under a softmax, the threshold weighs each class against the background.
    """
    if options.smoothing and tile:  # the image may be too large for a matrix product
        sigma, clamped = options.smoothing * math.sqrt(math.prod(tile)), logits.clamp(-6, 6)
        blurred = scipy.ndimage.gaussian_filter(clamped.cpu().numpy(), sigma, axes=(2, 3))
        logits = logits.new_tensor(blurred)
    elif options.smoothing:
        rows, columns = (_gaussian(n, options.smoothing * n, logits) for n in logits.shape[-2:])
        chances = rows.T @ probabilities(logits, exclusive=exclusive) @ columns
        logits = chances.clamp_min(1e-6).log() if exclusive else chances.logit(1e-6)
    if shift := math.log(options.threshold / (1 - options.threshold)):
        first = torch.arange(logits.shape[1], device=logits.device) < int(exclusive)
        logits = logits - shift * (~first[:, None, None]).to(logits.dtype)
    return logits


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
    if inside.all() or not inside.any():
        return inside
    markers = _markers(~inside, reach) + 2 * _markers(inside, reach).astype(np.int32)
    band = scipy.ndimage.binary_dilation(markers == 0)
    basins = skimage.segmentation.watershed(ridge, markers * band, mask=band)
    return np.asarray(np.where(band, basins, markers) == 2)


def ridges(terms: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Minus the least log ψ over all directions (N, H, W), from its terms (N, 5, h, w)."""
    terms = terms.detach().float()
    least = torch.einsum("nhyx,hk->nkyx", terms, terms.new_tensor(harmonics(16))).amin(1, True)
    return -resize(least, shape)[:, 0]


def first_outline(
    logits: Tensor,
    terms: Tensor | None,
    options: Options,
    *,
    exclusive: bool,
    tile: tuple[int, int] | None = None,
) -> Tensor:
    """Logits (B, C, H, W) that change sign on it. `terms` are a learned score's."""
    start = thresholded(logits, options, exclusive=exclusive, tile=tile)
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


def _large_components(mask: Bools, share: float) -> Bools:
    """The largest always stays, and a `share` of 1 fills it."""
    largest = np.bincount(scipy.ndimage.label(mask, np.ones((3, 3)))[0][mask]).max()
    least, morphology = math.ceil(share * np.count_nonzero(mask)), skimage.morphology
    mask = morphology.remove_small_objects(mask, connectivity=2, max_size=min(least, largest) - 1)
    if share == 1:
        return np.asarray(scipy.ndimage.binary_fill_holes(mask))
    filled = morphology.remove_small_holes(np.pad(mask, 1), max_size=min(least, mask.size) - 1)
    return np.asarray(filled[1:-1, 1:-1])


def without_small(labels: Array, share: float) -> Array:
    """`min_piece` for labels that get no curves; the curves' own layout applies it otherwise."""
    if not share:
        return labels
    result = np.zeros_like(labels)
    masks = {c: _large_components(labels == c, share) for c in np.unique(labels[labels > 0])}
    for c, mask in masks.items():
        result[mask] = c
    for c, mask in masks.items():  # a filled hole hides no other class
        result[mask & (labels == c)] = c
    return result


def divided(inside: Bools, depth: Floats, level: float, zoom: float) -> Ints:
    """Instances: a number for each core of `depth`, which a watershed spreads over `inside`."""
    depth = scipy.ndimage.gaussian_filter(depth, _SEED_BLUR / zoom)
    seeds, count = scipy.ndimage.label((depth > level) & inside)
    objects = skimage.segmentation.watershed(-depth, seeds, mask=inside)
    coreless = scipy.ndimage.label(inside & (objects == 0))[0]
    objects = np.where(coreless, coreless + count, objects)
    large = np.bincount(objects.ravel()) * zoom**2 >= _SMALLEST_INSTANCE
    return np.asarray(
        skimage.segmentation.relabel_sequential(objects * large[objects])[0], np.int32
    )

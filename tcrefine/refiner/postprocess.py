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
from tcrefine.geometry.enclosure import absorbed
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.costs.nodes import harmonics
from tcrefine.refiner.imaging.logits import probabilities
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options

_SURE = 3.0  # a component with this mean logit is never dropped for a surer one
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
    least = min(options.relative_evidence * evidence.max(), _SURE)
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


def _judged(start: Tensor, given: Tensor, options: Options, channels: Channels) -> Tensor:
    objects, chances = channels.planes(start), channels.planes(given.detach()).sigmoid()
    planes = zip(*(t.detach().flatten(0, 1).cpu().numpy() for t in (objects, chances)), strict=True)
    turned = np.stack([_unconvincing(z, chance, options) for z, chance in planes])
    turn = torch.as_tensor(turned, device=start.device).view_as(objects)
    if not channels.exclusive:
        return torch.where(turn, -start, start)
    old = start.argmax(1, keepdim=True)
    turn &= (objects > 0) | (old == 0)  # a hole may hold another class
    images = zip(old[:, 0].cpu().numpy(), turn.any(1).cpu().numpy(), strict=True)
    new = torch.as_tensor(np.stack([absorbed(*image) for image in images]), device=start.device)
    # What is dropped changes places with the class around it, and not with the next best one.
    swapped = start.scatter(1, old, start.gather(1, new[:, None]))
    return swapped.scatter(1, new[:, None], start.gather(1, old))


def _markers(side: Bools, reach: float) -> Bools:
    """The pixels of a side that lie `reach` deep, or half as deep as their piece goes."""
    depth, (parts, count) = scipy.ndimage.distance_transform_edt(side), scipy.ndimage.label(side)
    deepest = np.zeros(count + 1)
    np.maximum.at(deepest, parts[side], depth[side])
    return np.asarray(depth > np.minimum(reach, deepest / 2)[parts])


def flooded(labels: Ints, ridge: Floats, reach: float) -> Ints:
    """The watershed of `ridge`, from markers in every label at once, so that it leaves no gap."""
    if len(present := np.unique(labels)) == 1:
        return labels
    markers = np.sum([(n + 1) * _markers(labels == n, reach) for n in present], 0, dtype=np.int32)
    band = scipy.ndimage.binary_dilation(markers == 0)
    basins = skimage.segmentation.watershed(ridge, markers * band, mask=band)
    return np.asarray(np.where(band, basins, markers) - 1)


def ridges(terms: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Minus the least log ψ over all directions (N, H, W), from its terms (N, 5, h, w)."""
    terms = terms.detach().float()
    least = torch.einsum("nhyx,hk->nkyx", terms, terms.new_tensor(harmonics(16))).amin(1, True)
    return -resize(least, shape)[:, 0]


def _flooded_logits(start: Tensor, terms: Tensor, options: Options, channels: Channels) -> Tensor:
    shape, relief = start.shape[2:], ridges(terms, start.shape[2:])
    side = math.sqrt(shape.numel())
    blur = max(options.flood_blur * side, _LEAST_BLUR)
    if channels.exclusive:
        labels, relief = start.argmax(1), relief.unflatten(0, (len(start), -1)).amax(1)
    else:
        labels = (start > 0).flatten(0, 1).long()
    pairs = zip(labels.cpu().numpy(), relief.cpu().numpy(), strict=True)
    basins = np.stack([flooded(*pair, options.flood * side) for pair in pairs])
    classes = np.arange(channels.count) if channels.exclusive else np.ones(1)
    hard = (basins[:, None] == classes[:, None, None]).astype(np.float32)
    shares = start.new_tensor(scipy.ndimage.gaussian_filter(hard, blur, axes=(2, 3))).view_as(start)
    lead = (shares - shares.amax(1, True)) / 2 if channels.exclusive else shares - 0.5
    # The slope across the outline is the same whatever the blur, so that a curve can follow it.
    return (lead * _FLOODED_LOGIT * (1 + blur)).clamp(-_FLOODED_LOGIT, _FLOODED_LOGIT)


def first_outline(
    logits: Tensor, terms: Tensor | None, options: Options, *, tile: tuple[int, int] | None = None
) -> Tensor:
    """Logits (B, C, H, W) that change sign on it. `terms` are a learned score's."""
    channels = Channels.of(logits, options)
    start = thresholded(logits, options, exclusive=channels.exclusive, tile=tile)
    if options.evidence or options.relative_evidence:
        start = _judged(start, logits, options, channels)
    if options.flood and terms is not None:
        start = _flooded_logits(start, terms, options, channels)
    return start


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
    return absorbed(result, (labels > 0) & (result == 0))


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

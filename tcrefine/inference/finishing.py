"""From what a model saw to labels: with its curves, or for a control with the first outline."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from skimage.segmentation import relabel_sequential, watershed
from torch import Tensor

from tcrefine._types import Array, Bools, Floats, Ints
from tcrefine.geometry.contours import Contour
from tcrefine.inference.instances import refine_instances
from tcrefine.inference.sights import Sight
from tcrefine.inference.windows import Window
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.imaging.logits import object_logits
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.outputs import hard_labels
from tcrefine.refiner.postprocess import first_outline
from tcrefine.segmenter import TCSegmenter

# The options that change the first outline before it is flooded, at the values that change nothing.
AS_GIVEN: dict[str, Any] = {
    "smoothing": 0.0,
    "threshold": 0.5,
    "evidence": 0.0,
    "relative_evidence": 0.0,
    "min_piece": 0.0,
}
_SEED_BLUR, _SMALLEST_INSTANCE = 1.4, 24  # in a view's pixels


class Finished(NamedTuple):
    labels: Array  # (H, W): classes from 0, or a number for each instance
    contours: list[Contour]
    start: Array  # the same for the first outline


def _labels(logits: Tensor, threshold: float = 0) -> Ints:
    return hard_labels(logits, threshold)[0].to(torch.int32).cpu().numpy()


def _divided(inside: Bools, depth: Floats, level: float, zoom: float) -> Ints:
    """A number for each core of `depth`, which a watershed spreads over the foreground."""
    depth = ndimage.gaussian_filter(depth, _SEED_BLUR / zoom)
    seeds, count = ndimage.label((depth > level) & inside)
    objects = watershed(-depth, seeds, mask=inside)
    coreless = ndimage.label(inside & (objects == 0))[0]
    objects = np.where(coreless, coreless + count, objects)
    large = np.bincount(objects.ravel()) * zoom**2 >= _SMALLEST_INSTANCE
    return np.asarray(relabel_sequential(objects * large[objects])[0], np.int32)


def _start_of_tiles(sight: Sight, options: Options, zoom: float) -> tuple[Tensor, Ints]:
    """The tidied logits, and a number for each class or instance in them."""
    assert sight.tile is not None
    logits, exclusive = sight.reading.logits, sight.reading.is_exclusive(options)
    if sigma := options.smoothing * math.sqrt(math.prod(sight.tile)):
        blurred = ndimage.gaussian_filter(logits.clamp(-6, 6).cpu().numpy(), sigma, axes=(2, 3))
        logits = logits.new_tensor(blurred)
    start = first_outline(logits, None, replace(options, smoothing=0.0), exclusive=exclusive)
    labels = _labels(start)
    if sight.depth is not None:
        labels = _divided(labels > 0, sight.depth.cpu().numpy(), options.seed_level, zoom)
    return object_logits(start, exclusive=exclusive), labels


def redrawn(
    segmenter: TCSegmenter,
    sight: Sight,
    objects: Tensor,
    labels: Ints,
    options: Options,
    *,
    curves: bool = True,
) -> tuple[Ints, list[Contour]]:
    """Each object of `labels` by itself, in a window at the scale of the model's views.

    `objects` (1, classes, H, W) are logits that place its outline within a pixel.
    """
    reading, shape = sight.reading, labels.shape
    tile = sight.tile or shape
    side = options.grid or math.sqrt(math.prod(tile))
    terms = reading.terms if reading.terms is None else resize(reading.terms, shape)

    def refine(window: Window, own: Bools) -> tuple[Floats, list[Contour]]:
        plane = int(labels[window][own][0]) - 1 if objects.shape[1] > 1 else 0
        grid = [max(round(n * side / whole), 2) for n, whole in zip(own.shape, tile, strict=True)]
        size = objects[0, plane][window].abs().clamp_min(0.05)
        logits = resize(torch.where(size.new_tensor(own) > 0, size, -size)[None, None], grid)
        near = None if terms is None else terms[plane : plane + 1, :, window[0], window[1]]
        part = CostMaps(
            logits, logits, resize(reading.image[..., window[0], window[1]], grid), near, [None]
        )
        wider = side / math.sqrt(math.prod(grid))  # these two are shares of a tile's side
        local = replace(
            options,
            **AS_GIVEN,
            grid=None,
            flood=options.flood * wider,
            flood_blur=options.flood_blur * wider,
        )
        if curves:
            out = segmenter.refiner.solve(part, local)
            mask, contours = out.mask, out.contours[0]
        else:
            mask, contours = first_outline(logits, part.terms, local, exclusive=False).sigmoid(), []
        scale = np.divide(own.shape, grid)[::-1]
        moved = [replace(c, points=(c.points + 0.5) * scale - 0.5) for c in contours]
        return resize(mask, own.shape)[0, 0].float().cpu().numpy(), moved

    return refine_instances(labels, refine) if labels.any() else (labels, [])


@torch.no_grad()
def finish(
    segmenter: TCSegmenter, sight: Sight, options: Options, *, curves: bool = True
) -> Finished:
    """Without `curves` the first outline is the result, at the image's own resolution."""
    reading = sight.reading
    if sight.tile is not None:
        zoom = (options.grid or sight.tile[0]) / sight.tile[0]
        objects, start = _start_of_tiles(sight, options, zoom)
        if not (curves or options.flood):
            return Finished(start, [], start)
        return Finished(*redrawn(segmenter, sight, objects, start, options, curves=curves), start)
    if not curves:
        exclusive = reading.is_exclusive(options)
        start = _labels(first_outline(reading.logits, reading.terms, options, exclusive=exclusive))
        return Finished(start, [], start)
    drawing = segmenter.refiner.solve(reading, options)
    assert drawing.start is not None
    start = _labels(resize(drawing.start, reading.image.shape[2:]))
    return Finished(_labels(drawing.mask, 0.5), drawing.contours[0], start)

"""From a view's maps to its labels: post-processing, and then the curves."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.enclosure import members, with_rings
from tcrefine.inference.instances import refine_instances
from tcrefine.inference.maps import Maps
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.results import Prediction
from tcrefine.inference.windows import Window
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import NO_POSTPROCESSING, Options
from tcrefine.refiner.outputs import hard_labels
from tcrefine.refiner.postprocess import divided, first_outline, without_small


def _labels(logits: Tensor, threshold: float = 0) -> Ints:
    return hard_labels(logits, threshold)[0].to(torch.int32).cpu().numpy()


@torch.no_grad()
def solve_each_object(
    pipeline: Pipeline,
    maps: Maps,
    objects: Tensor,
    labels: Ints,
    options: Options,
    *,
    curves: bool = True,
) -> tuple[Ints, list[Contour]]:
    """Each object of `labels` by itself, in a window at the scale of the model's views.

    `objects` (1, classes, H, W) are logits that place its outline within a pixel.
    """
    costs, tile = maps.costs, maps.tile or labels.shape
    side = options.grid or math.sqrt(math.prod(tile))
    terms = None if costs.terms is None else resize(costs.terms, labels.shape)
    plain = replace(options, **NO_POSTPROCESSING, grid=None, nested=None)

    def refine(window: Window, own: Bools) -> tuple[Floats, list[Contour]]:
        plane = int(labels[window][own][0]) - 1 if objects.shape[1] > 1 else 0
        grid = [max(round(n * side / whole), 2) for n, whole in zip(own.shape, tile, strict=True)]
        size = objects[0, plane][window].abs().clamp_min(0.05)
        logits = resize(torch.where(size.new_tensor(own) > 0, size, -size)[None, None], grid)
        image = resize(costs.image[..., window[0], window[1]], grid)
        near = None if terms is None else terms[plane : plane + 1, :, window[0], window[1]]
        wider = side / math.sqrt(math.prod(grid))  # these two are shares of a tile's side
        local = replace(plain, flood=options.flood * wider, flood_blur=options.flood_blur * wider)
        if curves:
            out = pipeline.refiner.solve(CostMaps(logits, logits, image, near, [None]), local)
            mask, contours = out.mask, out.contours[0]
        else:
            mask, contours = first_outline(logits, near, local).sigmoid(), []
        scale = np.divide(own.shape, grid)[::-1]
        moved = [replace(c, points=(c.points + 0.5) * scale - 0.5) for c in contours]
        return resize(mask, own.shape)[0, 0].float().cpu().numpy(), moved

    return refine_instances(labels, refine) if labels.any() else (labels, [])


def _by_depth(
    each: Callable[[Ints], tuple[Ints, list[Contour]]], start: Ints, channels: Channels
) -> tuple[Ints, list[Contour]]:
    """Solve `each` of the outermost unions, then those within them, and so on."""
    labels, contours = np.zeros_like(start), list[Contour]()
    for outer in (0, *channels.nested):
        table = np.zeros(channels.count, np.int32)
        for inner in channels.within(outer):
            table[members(inner, channels.nested)] = inner
        found, own = each(table[start])
        labels = np.where((labels == outer) & (found > 0), found, labels)
        contours += own
    return labels, channels.with_holes(contours)


@torch.no_grad()
def solve(pipeline: Pipeline, maps: Maps, options: Options, *, curves: bool = True) -> Prediction:
    """With classes numbered from 0. Without `curves`, the post-processed mask is the result."""
    costs, channels, contours = maps.costs, Channels.of(maps.costs.logits, options), list[Contour]()
    if maps.tile is not None:  # the watershed waits for each object's own window
        logits = first_outline(costs.logits, None, options, tile=maps.tile)
        labels = start = _labels(logits)
        if maps.depth is not None:
            zoom = (options.grid or maps.tile[0]) / maps.tile[0]
            depth = maps.depth[0, 0].cpu().numpy()
            labels = start = divided(start > 0, depth, options.seed_level, zoom)
        if curves or options.flood:
            objects = channels.planes(logits)
            each = partial(
                solve_each_object, pipeline, maps, objects, options=options, curves=curves
            )
            labels, contours = _by_depth(each, start, channels) if channels.nested else each(start)
    elif curves:
        out = pipeline.refiner.solve(costs, options)
        assert out.start is not None
        labels, contours = _labels(out.mask, 0.5), out.contours[0]
        start = _labels(resize(out.start, labels.shape))
    else:
        start = _labels(first_outline(costs.logits, costs.terms, options))
        labels = without_small(start, options.min_piece)
    labels = with_rings(labels, channels.nested)
    return Prediction(labels, contours, maps.probability, start, maps.network_labels)

"""Running the learned parts of a model on a view: whole, perhaps again from closer, or in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tcrefine._types import Array, Floats
from tcrefine.inference.closer import box_of, joined, scaled
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.windows import Window
from tcrefine.networks.running import NetworkOutput
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.costs.learned import mirrored_terms
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.imaging.tiles import padded_to, tiles
from tcrefine.refiner.options import Options
from tcrefine.refiner.outputs import hard_labels

TileShape = tuple[int, int]
_FINER = 3  # times the cells of a score, to hold what a closer view adds
_MUCH_CLOSER = 0.65  # of the image's area: it parts boxes of six eighths of the side from seven


class View(NamedTuple):
    """A prepared picture or slice, or a part of one."""

    image: Tensor  # (1, channels, H, W) in [0, 1]
    logits: Tensor | None = None  # (1, C, H, W), to use in place of the network's
    features: Tensor | None = None  # with those, (1, channels, H, W) in place of its features

    @property
    def pixels(self) -> int:
        return self.image.shape[2:].numel()


@dataclass(frozen=True, eq=False)
class Maps:
    """All that the learned parts of a model give for a view. Only geometry is left to do."""

    costs: CostMaps
    channels: Channels
    depth: Tensor | None = None  # (1, 1, H, W), from 0 to 1 within each instance
    tile: TileShape | None = None  # if the view was run in tiles

    @cached_property
    def probability(self) -> Floats:
        """(H, W), or (H, W, classes)."""
        planes = self.channels.probabilities(self.costs.logits.float())[0]
        return planes.permute(1, 2, 0).squeeze(2).cpu().numpy()

    @cached_property
    def network_labels(self) -> Array:
        return hard_labels(self.costs.given, 0)[0].to(torch.int16).cpu().numpy()

    @property
    def nbytes(self) -> int:
        parts = {id(t): t for t in (*self.costs, self.depth) if isinstance(t, Tensor)}
        return sum(part.nbytes for part in parts.values())


def _costs(pipeline: Pipeline, view: View, output: NetworkOutput, options: Options) -> CostMaps:
    logits = output.logits if view.logits is None else view.logits
    colours = pipeline.config.preparation.colours(view.image)
    return pipeline.refiner.predict_cost(logits, colours, options, features=output.features)


def _corrects(pipeline: Pipeline) -> bool:
    return pipeline.refiner.correction is not None or pipeline.refiner.is_residual


def _once(pipeline: Pipeline, views: Sequence[View], options: Options) -> list[Maps]:
    given = [NetworkOutput(v.logits, v.features) for v in views if v.logits is not None]
    needs_network = not given or (pipeline.refiner.features and given[0].features is None)
    outputs = pipeline.run([view.image for view in views]) if needs_network else given
    found = []
    for view, output in zip(views, outputs, strict=True):
        costs = _costs(pipeline, view, output, options)
        depth = None if output.depth is None else output.depth.float().sigmoid()
        found.append(Maps(costs, Channels.of(costs.logits, options), depth))
    return found


def _averaged(
    pipeline: Pipeline,
    image: Tensor,
    box: Window,
    outputs: tuple[NetworkOutput, NetworkOutput],
    options: Options,
) -> CostMaps:
    """The mean of the outputs for a whole image and for its `box`."""
    (first, second), flips = outputs, [-1] if pipeline.config.mirrored else []
    logits = joined(first.logits, second.logits.flip(flips), box)
    closer = View(*(part[..., box[0], box[1]].flip(flips) for part in (image, logits)))
    far = _costs(pipeline, View(image, logits), first, options)
    near = _costs(pipeline, closer, second, options)
    corrected = joined(far.logits, near.logits.flip(flips), box) if _corrects(pipeline) else logits
    if far.terms is None or near.terms is None:
        return far._replace(logits=corrected)
    shape = image.shape[2:]
    finer = tuple(min(_FINER * n, most) for n, most in zip(far.terms.shape[2:], shape, strict=True))
    terms = mirrored_terms(near.terms) if flips else near.terms
    terms = joined(resize(far.terms, finer), terms, scaled(box, shape, finer))
    return far._replace(logits=corrected, terms=terms)


def _twice(pipeline: Pipeline, views: Sequence[View], options: Options) -> list[Maps]:
    """Test-time augmentation: a second, closer view, which is mirrored if training views were."""
    flips = [-1] if pipeline.config.mirrored else []
    firsts = pipeline.run([view.image for view in views])
    boxes = [box_of(first.logits, options) for first in firsts]
    closer = {n: views[n].image[..., box[0], box[1]].flip(flips) for n, box in enumerate(boxes)}
    # A view of the whole image adds nothing unless it is mirrored, and little even then.
    most = _MUCH_CLOSER if options.second_look == "auto" else 1 if flips else 1 - 1e-9
    closer = {
        n: crop for n, crop in closer.items() if crop.numel() <= most * views[n].image.numel()
    }
    seconds = dict(zip(closer, pipeline.run([*closer.values()]), strict=True))
    costs = [
        _averaged(pipeline, view.image, boxes[n], (firsts[n], seconds[n]), options)
        if n in seconds
        else _costs(pipeline, view, firsts[n], options)
        for n, view in enumerate(views)
    ]
    return [Maps(own, Channels.of(own.logits, options)) for own in costs]


def _tiled(pipeline: Pipeline, view: View, options: Options, tile: TileShape) -> Maps:
    shape, blended = view.image.shape[2:], dict[str, Tensor]()
    for batch in pipeline.batches(tiles(shape, tile), lambda place: place.weights.numel()):
        parts = [
            View(*(padded_to(t[..., rows, columns], tile) for t in view if t is not None))
            for rows, columns, _ in batch
        ]
        for (rows, columns, weights), maps in zip(
            batch, _once(pipeline, parts, options), strict=True
        ):
            costs = maps.costs
            found = {"given": costs.given, "depth": maps.depth}
            found["logits"] = costs.logits if _corrects(pipeline) else None
            if costs.terms is not None:
                found["terms"] = resize(costs.terms, costs.given.shape[2:])
            for name, values in found.items():
                if values is None:
                    continue
                if name not in blended:
                    blended[name] = view.image.new_zeros((*values.shape[:2], *shape))
                own = values[..., : weights.shape[0], : weights.shape[1]]
                blended[name][..., rows, columns] += own * weights.to(own.device)
    given, colours = blended["given"], pipeline.config.preparation.colours(view.image)
    costs = CostMaps(given, blended.get("logits", given), colours, blended.get("terms"))
    return Maps(costs, Channels.of(costs.logits, options), blended.get("depth"), tile)


def maps_of(
    pipeline: Pipeline, views: Sequence[View], options: Options, tile: TileShape | None = None
) -> list[Maps]:
    """Run the network and the refiner's learned stage. Either all views have logits, or none."""
    views = [View(*(t.to(pipeline.device) for t in view if t is not None)) for view in views]
    with pipeline.running():
        if tile is not None:
            return [_tiled(pipeline, view, options, tile) for view in views]
        twice = options.second_look and views[0].logits is None
        return (_twice if twice else _once)(pipeline, views, options)

"""What a model sees in one picture or slice: whole, perhaps also from closer, or tile by tile."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.networks.closer import Box, box_around, joined, scaled
from tcrefine.networks.tiles import padding_for, tiles
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.costs.learned import mirrored_terms
from tcrefine.refiner.imaging.logits import object_logits
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.postprocess import first_outline
from tcrefine.segmenter import TCSegmenter

TileShape = tuple[int, int]
_SCOUTED = 512  # the most pixels a side on which that view is placed
_FINER = 3  # times the cells of a score, to hold what a closer view adds


class Sight(NamedTuple):
    """All that the learned parts of a model say. Only geometry is left."""

    reading: CostMaps
    depth: Tensor | None = None  # (H, W), from 0 to 1 within each instance
    tile: TileShape | None = None  # if it was seen in tiles

    @property
    def network(self) -> Tensor:
        """The logits (1, C, H, W) before any correction."""
        return self.reading.given

    @property
    def nbytes(self) -> int:
        parts = {id(t): t for t in (*self.reading, self.depth) if isinstance(t, Tensor)}
        return sum(part.nbytes for part in parts.values())


def _whole(
    segmenter: TCSegmenter, planes: Tensor, logits: Tensor | None, options: Options
) -> Sight:
    images, features, depth = planes[None], None, None
    network = logits
    if logits is None or segmenter.refiner.features:
        network, features, depth = segmenter._outputs(images)
    assert network is not None
    colours = segmenter.preparation.colours(images)
    reading = segmenter.refiner.predict_cost(
        network if logits is None else logits, colours, options, features=features
    )
    return Sight(reading, None if depth is None else depth[0, 0].float().sigmoid())


def _box_of(logits: Tensor, options: Options) -> Box:
    """Around the pieces that have half the best one's evidence."""
    exclusive, shape = logits.shape[1] > 1 and not options.multilabel, logits.shape[2:]
    small = resize(logits.float(), [min(side, _SCOUTED) for side in shape])
    sure = first_outline(small, None, Options(relative_evidence=0.5), exclusive=exclusive)
    objects = (object_logits(sure, exclusive=exclusive) > 0).any(1)[0].cpu().numpy()
    return scaled(box_around(objects), objects.shape, shape)


def _twice(segmenter: TCSegmenter, planes: Tensor, options: Options) -> Sight:
    """The mean of the whole view and a closer one, which is mirrored if training views were."""
    images, refiner, colours = planes[None], segmenter.refiner, segmenter.preparation.colours
    first, features, _ = segmenter._outputs(images)
    box, flips = _box_of(first, options), [-1] * segmenter.config.mirrored

    def closer(maps: Tensor) -> Tensor:
        return maps[..., box[0], box[1]].flip(flips)

    view = closer(images)
    if not flips and view.shape == images.shape:
        return Sight(refiner.predict_cost(first, colours(images), options, features=features))
    second, near_features, _ = segmenter._outputs(view)
    logits = joined(first, second.flip(flips), box)
    far = refiner.predict_cost(logits, colours(images), options, features=features)
    near = refiner.predict_cost(closer(logits), colours(view), options, features=near_features)
    reading = CostMaps(logits, logits, far.image, None, far.head_terms)
    if refiner.correction is not None or refiner.is_residual:
        reading = reading._replace(logits=joined(far.logits, near.logits.flip(flips), box))
    if far.terms is None or near.terms is None:
        return Sight(reading)
    shape = images.shape[2:]
    finer = tuple(min(_FINER * n, most) for n, most in zip(far.terms.shape[2:], shape, strict=True))
    terms = mirrored_terms(near.terms) if flips else near.terms
    terms = joined(resize(far.terms, finer), terms, scaled(box, shape, finer))
    return Sight(reading._replace(terms=terms))


def _padded(planes: Tensor, padding: tuple[int, int]) -> Tensor:
    """Mirrored, as the training views are."""
    while any(padding):
        steps = [min(wanted, side) for wanted, side in zip(padding, planes.shape[-2:], strict=True)]
        for axis, step in zip((-2, -1), steps, strict=True):
            planes = torch.cat([planes, planes.flip(axis).narrow(axis, 0, step)], axis)
        padding = (padding[0] - steps[0], padding[1] - steps[1])
    return planes


def _tiled(
    segmenter: TCSegmenter, planes: Tensor, logits: Tensor | None, options: Options, tile: TileShape
) -> Sight:
    shape, blended = planes.shape[1:], dict[str, Tensor]()
    for rows, columns, weights in tiles(shape, tile):
        padding = padding_for(weights.shape, tile)
        given = None if logits is None else _padded(logits[..., rows, columns], padding)
        view = _padded(planes[:, rows, columns], padding)
        reading, depth, _ = _whole(segmenter, view, given, options)
        found = {"given": reading.given, "depth": depth}
        if segmenter.refiner.correction is not None or segmenter.refiner.is_residual:
            found["logits"] = reading.logits
        if reading.terms is not None:
            found["terms"] = resize(reading.terms, view.shape[1:])
        for name, values in found.items():
            if values is not None:
                if name not in blended:
                    blended[name] = values.new_zeros(
                        (*values.shape[:-2], *shape), dtype=torch.float32
                    )
                own = F.pad(values, (0, -padding[1], 0, -padding[0]))
                blended[name][..., rows, columns] += own * weights.to(own.device)
    given, colours = blended["given"], segmenter.preparation.colours(planes[None])
    reading = CostMaps(given, blended.get("logits", given), colours, blended.get("terms"))
    return Sight(reading, blended.get("depth"), tile)


@torch.no_grad()
def look(
    segmenter: TCSegmenter,
    planes: Tensor,
    options: Options,
    *,
    tile: TileShape | None = None,
    logits: Tensor | None = None,
) -> Sight:
    """Run the network and the score on planes (channels, H, W). `logits` replace the network's."""
    device = segmenter.refiner.settling.device
    planes, logits = planes.to(device), None if logits is None else logits.to(device)
    if tile is None and logits is None and options.second_look:
        return _twice(segmenter, planes, options)
    if tile is None:
        return _whole(segmenter, planes, logits, options)
    return _tiled(segmenter, planes, logits, options, tile)

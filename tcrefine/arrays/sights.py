"""What a model sees in one picture or slice: whole, or tile by tile."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.imaging.resize import resize
from tcrefine.layer.options import Options
from tcrefine.layer.reading import Reading
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.network.tiles import padding_for, tiles

TileShape = tuple[int, int]


class Sight(NamedTuple):
    """All that the learned parts of a model say. Only geometry is left."""

    reading: Reading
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
    reading = segmenter.refiner._read(
        network if logits is None else logits, colours, features, options
    )
    return Sight(reading, None if depth is None else depth[0, 0].float().sigmoid())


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
    reading = Reading(given, blended.get("logits", given), colours, blended.get("terms"))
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
    if tile is None:
        return _whole(segmenter, planes, logits, options)
    return _tiled(segmenter, planes, logits, options, tile)

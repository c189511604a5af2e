"""From records to predictions: preprocess, run, post-process, solve, restore.

| step | where |
| --- | --- |
| preprocess into slices | `slices.py`, and `scans.py` for what needs a whole volume |
| run the network and predict the cost | `maps.py`; a large image goes in `blocks.py` |
| post-process the logits, and solve for the curves | `solving.py` |
| restore it to the file's grid and labels | `slices.py`, and here |
| enforce the promised shapes | `promises.py` |
| judge the result | `confidence.py`, `intervals.py` |
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

import numpy as np

from tcrefine.geometry.shapes import Shapes
from tcrefine.inference.blocks import in_blocks
from tcrefine.inference.confidence import confidence_of, with_confidence
from tcrefine.inference.intervals import intervals_of
from tcrefine.inference.maps import maps_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.promises import promised
from tcrefine.inference.results import MAPS, Prediction
from tcrefine.inference.scans import keep_main_cluster, link_instances, surveyed
from tcrefine.inference.slices import Slices, preprocess
from tcrefine.inference.solving import solve
from tcrefine.io.records import Record
from tcrefine.metrics.measures import Scale
from tcrefine.networks.config import BackboneConfig
from tcrefine.refiner.options import Options

_PLANES, _FEWEST_PIXELS = 3, 512**2  # see `_prepared`


def _prepared(pipeline: Pipeline, record: Record, options: Options) -> Slices:
    """With many classes, a large image is worked on at a size that takes the memory of a few.

    The network and the curves' grid are coarser still, so no detail is lost.
    """
    slices = surveyed(pipeline, preprocess(pipeline.config.preparation, record))
    has_maps = any(isinstance(value, np.ndarray) for value in vars(options).values())
    if slices.tile or has_maps or not (size := pipeline.config.preparation.size):
        return slices
    pixels = math.prod(slices.shape) * _PLANES / pipeline.config.classes
    return slices.shrunk(max(pixels, _FEWEST_PIXELS, size**2, (options.grid or 0) ** 2))


def _each_slice(
    pipeline: Pipeline, stacks: Sequence[Slices], options: Options
) -> Iterator[Prediction]:
    """The results of all their slices in turn, on the stacks' own grids."""
    for (tile, _), alike in groupby(stacks, lambda s: (s.tile, s.logits is None)):
        places = [(slices, index) for slices in alike for index in range(len(slices))]
        if tile:
            yield from (in_blocks(pipeline, *place, options) for place in places)
            continue
        views = (slices.view(index) for slices, index in places)
        for batch in pipeline.batches(views, lambda view: view.pixels):
            for maps in maps_of(pipeline, batch, options):
                yield with_confidence(solve(pipeline, maps, options), maps)


def _scale(record: Record) -> Scale:
    """In the axes of the record's file, but with a volume's slices last."""
    if record.affine is None:
        return Scale.of(record)
    order = [*np.delete(range(3), record.slice_axis), record.slice_axis]
    return Scale(record.affine[:3, order], "mm")


def _restored(
    config: BackboneConfig, slices: Slices, parts: list[Prediction], options: Options
) -> Prediction:
    """One record's result in its file's axes, from those of its slices."""
    record, is_volume = slices.record, slices.stack.thickness is not None
    if is_volume and config.instances:
        link_instances(parts)
    if is_volume and config.preparation.window:
        keep_main_cluster(parts)
    maps: dict[str, Any] = {}
    for name in MAPS:
        planes = [getattr(part, name) for part in parts]
        maps[name] = slices.restored(np.stack(planes, 2) if is_volume else planes[0])
        for part in parts:  # so that a large volume is not held twice
            setattr(part, name, None)
    if config.classes > 1 and slices.shape != slices.resampled:  # beyond the window is background
        maps["probability"][..., 0] = 1 - maps["probability"][..., 1:].sum(-1)
    is_mosaic = slices.tile and not config.preparation.tile
    shapes = Shapes(options.nested or {}, () if is_mosaic else config.connected, config.solid)
    enlarged = [[slices.enlarged(contour) for contour in part.contours] for part in parts]
    maps["mask"], by_slice, broken = promised(maps["mask"], enlarged, shapes)
    contours = [slices.placed(contour, n) for n, own in enumerate(by_slice) for contour in own]
    mask, probability = maps["mask"], maps["probability"]
    chance = 1 - probability[..., 0] if config.classes > 1 else probability
    maps = {name: record.as_stored(values) for name, values in maps.items()}
    return Prediction(
        **maps,
        contours=sorted(contours, key=lambda contour: contour.slice or 0),
        confidence=confidence_of(mask, contours, chance, config),
        affine=record.affine,
        slice_axis=record.slice_axis if is_volume else None,
        broken=broken,
        intervals=intervals_of(mask, contours, probability, shapes.nested, config),
        scale=_scale(record),
    )


def _warn_of_misfit(config: BackboneConfig, slices: Slices) -> None:
    if slices.stack.thickness is not None and config.preparation.spacing is None:
        warnings.warn(
            "this checkpoint was not made for scans; try --checkpoint atrium", stacklevel=2
        )
    if slices.tile and not config.preparation.tile:
        warnings.warn(
            "this image looks like a mosaic of the training images, so it is segmented in tiles of "
            f"their size, {slices.tile[1]} x {slices.tile[0]}. If it is one of them with more "
            "pixels, shrink it.",
            stacklevel=2,
        )


def predict_classes(
    pipeline: Pipeline, records: Sequence[Record], options: Options
) -> Iterator[Prediction]:
    """The results of one batch, with the classes numbered from 0."""
    stacks = [_prepared(pipeline, record, options) for record in records]
    parts = _each_slice(pipeline, stacks, options)
    for slices in stacks:
        result = _restored(pipeline.config, slices, list(islice(parts, len(slices))), options)
        _warn_of_misfit(pipeline.config, slices)
        yield result


def with_labels(config: BackboneConfig, result: Prediction) -> Prediction:
    """With the values that the training masks gave to the classes."""
    if config.instances:
        names = dict(enumerate(config.names or (), 1))
        return replace(result, network=result.network > 0, instances=True, names=names)
    values = np.array([0, *config.label_values], np.int32)
    table = values > 0 if config.classes == 1 and not config.labels else values
    return replace(
        result,
        mask=table[result.mask],
        start=table[result.start],
        network=table[result.network],
        contours=[replace(c, label=int(values[c.label])) for c in result.contours],
        coloured=config.coloured,
        names=dict(zip(values[1:].tolist(), config.names or (), strict=False)),
        broken={int(values[label]): how for label, how in result.broken.items()},
        intervals={(*values[[*own]].tolist(),): ends for own, ends in result.intervals.items()},
    )

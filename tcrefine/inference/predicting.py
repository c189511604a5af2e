"""`TCSegmenter.predict`: from a file or an array to its mask, contours and confidence."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.inference.blocks import Found, in_blocks
from tcrefine.inference.confidence import confidence_of, support_of, with_confidence
from tcrefine.inference.finishing import finish
from tcrefine.inference.scans import Slices, main_cluster, slices_of
from tcrefine.inference.sights import Sight
from tcrefine.inference.windows import Window
from tcrefine.io.readers import read
from tcrefine.io.records import Record
from tcrefine.metrics.instances import renumbered
from tcrefine.networks.running import evaluating
from tcrefine.refiner.imaging.logits import probabilities
from tcrefine.refiner.options import Options
from tcrefine.refiner.outputs import hard_labels
from tcrefine.segmenter import TCSegmenter


@dataclass(eq=False)
class Prediction:
    """One picture's or volume's result. A volume's axes are an array's own, or RAS for a file.

    Attributes:
        mask: Bool for one class. Otherwise the numbers of the training masks, or their colours as
            0xRRGGBB, or a number for each instance.
        probability: The soft map before any curve; several classes lie on a last axis.
        contours: By label and then largest first; of a volume, those of each slice in turn.
        confidence: From 0 to 1. It ranks results, and is no probability.
        start: The mask that the curves started from.
        network: The network's own mask.
        coloured: Whether the labels are colours.
        instances: Whether they number objects.
        names: The classes' names by their labels, if the training labels had any.
    """

    mask: Array
    probability: Floats
    contours: list[Contour]
    confidence: float
    start: Array
    network: Array
    coloured: bool = False
    instances: bool = False
    names: dict[int, str] = field(default_factory=dict)


def as_record(
    segmenter: TCSegmenter, source: Any, spacing: Sequence[float] | None = None
) -> Record:
    if isinstance(source, Record):
        return source
    if not isinstance(source, str | os.PathLike):
        return Record.of_array(
            source.detach().cpu() if isinstance(source, torch.Tensor) else source, spacing
        )
    if spacing is not None:
        raise ValueError("spacing is for arrays: a file states its own. Leave it out.")
    return read(os.fspath(source), channels=segmenter.preparation.channels)


def options_for(segmenter: TCSegmenter, given: dict[str, Any]) -> Options:
    return segmenter.refiner.options_with(**segmenter._options(given))


def found_in(segmenter: TCSegmenter, sight: Sight, options: Options) -> Found:
    labels, contours, start = finish(segmenter, sight, options)
    reading = sight.reading
    chances = probabilities(reading.logits, exclusive=reading.is_exclusive(options))[0]
    probability = chances.permute(1, 2, 0).squeeze(2).float().cpu().numpy()
    network = hard_labels(sight.network, 0)[0].to(torch.int16).cpu().numpy()
    contours = with_confidence(contours, labels, probability, support_of(reading))
    return Found(labels, contours, start.astype(np.int16), network, probability)


def _slice(slices: Slices, index: int, options: Options) -> Found:
    def segment(window: Window) -> Found:
        return found_in(slices.segmenter, slices.sight(index, options, window), options)

    shape = slices.stack.values.shape[:2]
    if slices.tile is None:
        return segment((slice(None), slice(None)))
    return in_blocks(shape, slices.tile, segment, instances=slices.segmenter.config.instances)


def _linked(found: list[Found]) -> list[Found]:
    """An instance keeps its number from slice to slice, for as long as the two mostly overlap."""
    linked, count = [], 0
    before = np.zeros_like(found[0].labels)
    for part in found:
        matched, numbers = renumbered(part.labels, before), {0: 0}
        for old, new in np.unique([part.labels.ravel(), matched.ravel()], axis=1).T.tolist():
            if old:
                count += new > before.max()
                numbers[old] = count if new > before.max() else new
        before = np.vectorize(numbers.__getitem__, otypes=[np.int32])(part.labels)
        contours = [replace(c, label=numbers[c.label]) for c in part.contours]
        linked.append(part._replace(labels=before, contours=contours))
    return linked


def _volume(slices: Slices, options: Options) -> Found:
    config = slices.segmenter.config
    if config.spacing is None:
        warnings.warn(
            "this checkpoint was not made for scans; try --checkpoint atrium", stacklevel=2
        )
    found = [_slice(slices, index, options) for index in range(len(slices))]
    found = _linked(found) if config.instances else found
    labels, start, network, probability = (
        np.stack([getattr(part, name) for part in found], 2)
        for name in ("labels", "start", "network", "probability")
    )
    if config.window:
        labels, network = (part * main_cluster(part > 0, part > 0) for part in (labels, network))

    def is_kept(contour: Contour, index: int) -> bool:
        (left, top), (right, bottom) = contour.points.min(0), contour.points.max(0)
        return bool(
            labels[int(top + 1) : int(bottom + 1), int(left + 1) : int(right + 1), index].any()
        )

    contours = [
        replace(c, points=slices.placed(c.points))
        for index, part in enumerate(found)
        for c in part.contours
        if is_kept(c, index)
    ]
    probability = slices.restored(probability)
    if probability.ndim == 4:  # what lies beyond the window is background
        probability[..., 0] = 1 - probability[..., 1:].sum(3)
    return Found(
        slices.restored(labels),
        contours,
        slices.restored(start),
        slices.restored(network),
        probability,
    )


def classes_of(segmenter: TCSegmenter, record: Record, options: Options) -> Found:
    """A record's result, with classes numbered from 0."""
    with evaluating(segmenter), torch.no_grad():
        slices = slices_of(segmenter, record)
        return (
            _slice(slices, 0, options)
            if slices.stack.thickness is None
            else _volume(slices, options)
        )


def predict(
    segmenter: TCSegmenter, source: Any, spacing: Sequence[float] | None, options: dict[str, Any]
) -> Prediction:
    config, record = segmenter.config, as_record(segmenter, source, spacing)
    labels, contours, start, network, probability = classes_of(
        segmenter, record, options_for(segmenter, options)
    )
    confidence = confidence_of(contours, probability, config)
    if config.instances:
        names = dict(enumerate(config.names or (), 1))
        return Prediction(
            labels,
            probability,
            contours,
            confidence,
            start,
            network > 0,
            instances=True,
            names=names,
        )
    values = np.array([0, *config.label_values], np.int32)
    single = config.classes == 1 and not config.labels
    mask, start, network = (
        part > 0 if single else values[part] for part in (labels, start, network)
    )
    contours = [replace(c, label=int(values[c.label])) for c in contours]
    names = dict(zip(values[1:].tolist(), config.names or (), strict=False))
    return Prediction(
        mask, probability, contours, confidence, start, network, config.coloured, names=names
    )

"""Segmenting a large image block by block, so that only its results take memory."""

import math
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet
from skimage import measure

from tcrefine._types import Array, Bools
from tcrefine.geometry.contours import Contour, level_lines
from tcrefine.inference.confidence import with_confidence
from tcrefine.inference.instances import with_statuses
from tcrefine.inference.maps import maps_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.results import MAPS, Prediction
from tcrefine.inference.slices import Slices
from tcrefine.inference.solving import solve
from tcrefine.inference.windows import Window, corner_of
from tcrefine.refiner.options import Options

_TILES, _PIXELS = 8, 1024  # a block's side is the larger of these
_FEW_CLASSES = 3  # with more, blocks are smaller
_SEAM = 4  # pixels beyond a block's core, in which its instances are matched with its neighbours'


def _spans(length: int, tile: int, classes: int) -> list[tuple[slice, slice]]:
    """Each block's core, and that with a margin of half a tile."""
    side = max(_TILES * tile, _PIXELS) * math.sqrt(min(_FEW_CLASSES / classes, 1))
    count = max(round(length / max(side, 2 * tile)), 1)
    cuts = [length * n // count for n in range(count + 1)]
    return [
        (slice(a, b), slice(max(a - tile // 2, 0), min(b + tile // 2, length)))
        for a, b in pairwise(cuts)
    ]


def _within(core: Window, window: Window, margin: int = 0) -> Window:
    rows, columns = (
        slice(max(c.start - w.start - margin, 0), c.stop - w.start + margin)
        for c, w in zip(core, window, strict=True)
    )
    return rows, columns


def _component_of(contour: Contour, components: Array, labels: Array) -> int:
    """The connected component that has most pixels of the contour's label beside it."""
    x, y = contour.points[:: 1 + len(contour.points) // 16].T
    rows, columns = (
        np.r_[np.floor(v), np.ceil(v)].astype(int).clip(0, side - 1)
        for v, side in zip((y, x), components.shape, strict=True)
    )
    own = components[rows, columns] * (labels[rows, columns] == contour.label)
    return int(np.bincount(own, own > 0).argmax())


class _Stitching:
    """A block owns, with their curves, the objects that it sees whole and that begin in its core.

    Any other object is put together in the end from its parts in the blocks' cores. Parts of one
    class are one object if they touch; parts of instances only if two blocks saw them as one.
    """

    def __init__(self, shape: tuple[int, ...], instances: bool) -> None:
        self.instances, self.count = instances, 0
        self.labels = np.zeros(shape, np.int32)
        self.parts = np.full(shape, -1, np.int32)  # -1 where no block has been yet
        self.same = DisjointSet([0])  # the numbers of the instances' parts
        self.contours: list[Contour] = []
        self.cut: list[Contour] = []

    def add(self, found: Prediction, core: Window, window: Window) -> None:
        objects = found.mask if self.instances else measure.label(found.mask)
        labels, owned = self.labels[window], {}
        for number, box in enumerate(ndimage.find_objects(objects), 1):
            if box is None:
                continue
            spans = list(zip(box, core, window, self.labels.shape, strict=True))
            begins = all(c.start <= w.start + b.start < c.stop for b, c, w, _ in spans)
            whole = all(
                (b.start > 0 or w.start == 0) and (w.start + b.stop < w.stop or w.stop == side)
                for b, _, w, side in spans
            )
            own = objects[box] == number
            if begins and whole and np.mean(labels[box][own] > 0) < 0.5:
                owned[number] = self._label(int(found.mask[box][own][0]))
                labels[box][own & (labels[box] == 0)] = owned[number]
        parts = self._matched(found.mask, core, window) if self.instances else found.mask
        self.parts[core] = parts[_within(core, window)]
        for contour in found.contours:
            label = owned.get(_component_of(contour, objects, found.mask))
            points = contour.points + corner_of(window)
            moved = replace(contour, points=points, label=label or contour.label)
            (self.contours if label else self.cut).append(moved)

    def _label(self, of_class: int) -> int:
        self.count += 1
        return self.count if self.instances else of_class

    def _matched(self, instances: Array, core: Window, window: Window) -> Array:
        """New numbers for a block's instances, each joined to the earlier part that it overlaps."""
        first = len(self.same) - 1
        for number in range(1, instances.max() + 1):
            self.same.add(first + number)
        parts, seam = np.where(instances, instances + first, 0), _within(core, window, _SEAM)
        earlier = self.parts[window][seam]
        ours, theirs = parts[seam][earlier >= 0], earlier[earlier >= 0]
        pairs, overlaps = np.unique([ours, theirs], axis=1, return_counts=True)
        for (own, other), overlap in zip(pairs.T.tolist(), overlaps, strict=True):
            smaller = min(overlaps[pairs[0] == own].sum(), overlaps[pairs[1] == other].sum())
            if own and other and overlap >= _SEAM and 2 * overlap > smaller:
                self.same.merge(own, other)
        return parts

    def joined(self) -> tuple[Array, list[Contour]]:
        if self.instances:
            objects = np.array([self.same[n] for n in range(len(self.same))], np.int32)[self.parts]
        else:
            objects = measure.label(self.parts)
        for number, box in enumerate(ndimage.find_objects(objects), 1):
            if box is not None:
                own = objects[box] == number
                free = own & (self.labels[box] == 0)
                if 2 * free.sum() > own.sum():  # or else a block owns it
                    self._trace(free, box, self._label(int(self.parts[box][own][0])))
        return self.labels, sorted(self.contours, key=lambda c: (c.label, -c.area))

    def _trace(self, region: Bools, box: Window, label: int) -> None:
        self.labels[box][region] = label
        rings = [ring + corner_of(box) for ring in level_lines(region - np.float32(0.5))]
        low, high = corner_of(box) - 1, corner_of(box) + region.shape[::-1]
        near = [c for c in self.cut if ((low < c.points.max(0)) & (c.points.min(0) < high)).all()]
        confidence = min((c.confidence for c in near), default=0.0)
        contours = with_statuses(rings, near, label)
        self.contours += [replace(contour, confidence=confidence) for contour in contours]


def in_blocks(pipeline: Pipeline, slices: Slices, index: int, options: Options) -> Prediction:
    """The result for a slice of any size, which the network sees in tiles."""
    shape, tile, config = slices.shape, slices.tile, pipeline.config
    assert tile is not None

    def segment(window: Window) -> Prediction:
        (maps,) = maps_of(pipeline, [slices.view(index, window)], options, tile)
        return with_confidence(solve(pipeline, maps, options), maps)

    spans = (_spans(*sides, config.classes) for sides in zip(shape, tile, strict=True))
    blocks = [((y[0], x[0]), (y[1], x[1])) for y, x in product(*spans)]
    if len(blocks) == 1:
        return segment(blocks[0][1])
    stitching, whole = _Stitching(shape, config.instances), dict[str, Array]()
    for core, window in blocks:
        found = segment(window)
        stitching.add(found, core, window)
        for name in MAPS[1:]:
            part = getattr(found, name)
            if name not in whole:
                whole[name] = np.zeros((*shape, *part.shape[2:]), part.dtype)
            whole[name][core] = part[_within(core, window)]
    return Prediction(*stitching.joined(), whole["probability"], whole["start"], whole["network"])

"""Segmenting a large image block by block, so that only its results take memory."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import measure

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour, level_lines
from tcrefine.inference.instances import with_statuses
from tcrefine.inference.windows import Window, corner_of

_TILES, _PIXELS = 8, 1024  # a block's side is the larger of these


class Found(NamedTuple):
    """A picture's or a slice's result: classes from 0, or a number for each instance."""

    labels: Array
    contours: list[Contour]
    start: Array
    network: Array
    probability: Floats  # (H, W), or (H, W, classes)


def _spans(length: int, tile: int) -> list[tuple[slice, slice]]:
    """Each block's core, and that with a margin of half a tile."""
    count = max(round(length / max(_TILES * tile, _PIXELS)), 1)
    cuts = [length * n // count for n in range(count + 1)]
    return [
        (slice(a, b), slice(max(a - tile // 2, 0), min(b + tile // 2, length)))
        for a, b in pairwise(cuts)
    ]


def _piece_of(contour: Contour, pieces: Array, labels: Array) -> int:
    """The piece that has most pixels of the contour's label beside it."""
    x, y = contour.points[:: 1 + len(contour.points) // 16].T
    rows, columns = (
        np.r_[np.floor(v), np.ceil(v)].astype(int).clip(0, side - 1)
        for v, side in zip((y, x), pieces.shape, strict=True)
    )
    own = pieces[rows, columns] * (labels[rows, columns] == contour.label)
    return int(np.bincount(own, own > 0).argmax())


class _Mosaic:
    """A block owns the pieces that it sees whole and that begin in its core.

    Of any other piece it gives the part in its core, and those parts are joined in the end.
    """

    def __init__(self, shape: tuple[int, ...], instances: bool) -> None:
        self.instances, self.count = instances, 0
        self.labels = np.zeros(shape, np.int32)
        self.parts = np.zeros(shape, np.int16)
        self.contours: list[Contour] = []
        self.cut: list[Contour] = []

    def add(self, found: Found, core: Window, window: Window) -> None:
        pieces = found.labels if self.instances else measure.label(found.labels)
        labels, owned = self.labels[window], {}
        for number, box in enumerate(ndimage.find_objects(pieces), 1):
            if box is None:
                continue
            spans = list(zip(box, core, window, self.labels.shape, strict=True))
            begins = all(c.start <= w.start + b.start < c.stop for b, c, w, _ in spans)
            whole = all(
                (b.start > 0 or w.start == 0) and (w.start + b.stop < w.stop or w.stop == side)
                for b, _, w, side in spans
            )
            own = pieces[box] == number
            if begins and whole and np.mean(labels[box][own] > 0) < 0.5:
                self.count += 1
                owned[number] = self.count if self.instances else int(found.labels[box][own][0])
                labels[box][own & (labels[box] == 0)] = owned[number]
        rest = np.where(
            np.isin(pieces, list(owned)), 0, found.labels > 0 if self.instances else found.labels
        )
        self.parts[core] = rest[_within(core, window)]
        for contour in found.contours:
            label = owned.get(_piece_of(contour, pieces, found.labels))
            moved = replace(
                contour, points=contour.points + corner_of(window), label=label or contour.label
            )
            (self.contours if label else self.cut).append(moved)

    def joined(self) -> tuple[Array, list[Contour]]:
        self.parts[self.labels > 0] *= -1  # marks what another block owns
        for label in np.flatnonzero(np.bincount(self.parts[self.parts > 0])).tolist():
            pieces = ndimage.label((self.parts == label) | (self.parts == -label), np.ones((3, 3)))[
                0
            ]
            for number, box in enumerate(ndimage.find_objects(pieces), 1):
                own = pieces[box] == number
                free = own & (self.labels[box] == 0)
                if 2 * free.sum() > own.sum():
                    self._trace(free, box, label)
        return self.labels, sorted(self.contours, key=lambda c: (c.label, -c.area))

    def _trace(self, piece: Array, box: Window, label: int) -> None:
        self.count += 1
        label = self.count if self.instances else label
        self.labels[box][piece] = label
        rings = [ring + corner_of(box) for ring in level_lines(piece - np.float32(0.5))]
        low, high = corner_of(box) - 1, corner_of(box) + piece.shape[::-1]
        near = [c for c in self.cut if ((low < c.points.max(0)) & (c.points.min(0) < high)).all()]
        confidence = min((c.confidence for c in near), default=0.0)
        self.contours += [
            replace(c, confidence=confidence) for c in with_statuses(rings, near, label)
        ]


def _within(core: Window, window: Window) -> Window:
    rows, columns = (
        slice(c.start - w.start, c.stop - w.start) for c, w in zip(core, window, strict=True)
    )
    return rows, columns


def in_blocks(
    shape: tuple[int, ...],
    tile: tuple[int, int],
    segment: Callable[[Window], Found],
    *,
    instances: bool,
) -> Found:
    """`segment` gives the result for one window of the image."""
    blocks = list(
        product(*(_spans(length, side) for length, side in zip(shape, tile, strict=True)))
    )
    if len(blocks) == 1:
        return segment((slice(None), slice(None)))
    mosaic, maps = _Mosaic(shape, instances), list[Array]()
    for (rows, wider_rows), (columns, wider_columns) in blocks:
        core, window = (rows, columns), (wider_rows, wider_columns)
        found = segment(window)
        mosaic.add(found, core, window)
        maps = maps or [np.zeros((*shape, *part.shape[2:]), part.dtype) for part in found[2:]]
        for whole, part in zip(maps, found[2:], strict=True):
            whole[core] = part[_within(core, window)]
    return Found(*mosaic.joined(), *maps)

"""What a command found in an image, as the objects that every export and table lists."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.polygons import nested
from tcrefine.io.colours import class_colour


class Object(NamedTuple):
    """A connected component of a class, or all those of an instance."""

    number: int
    category: int
    name: str  # of its class
    pieces: list[list[Contour]]  # largest first; each is an outer contour, then its holes

    @property
    def outline(self) -> Contour:
        return self.pieces[0][0]

    @property
    def rings(self) -> list[Contour]:
        return [ring for piece in self.pieces for ring in piece]


@dataclass(frozen=True, eq=False)
class Findings:
    """A mask (H, W) or (H, W, slices) with its contours, and what its labels mean."""

    mask: Array
    contours: Sequence[Contour] = ()
    names: Mapping[int, str] = field(default_factory=dict)  # of the labels' classes
    coloured: bool = False  # whether labels are colours, 0xRRGGBB
    instances: bool = False  # whether they number objects
    categories: Mapping[int, int] | None = None  # the instances' classes, if not all are 1
    confidence: float = math.nan
    labels: Sequence[int] = ()  # classes that are known to exist, though this mask may lack them
    broken: Mapping[int, str] = field(default_factory=dict)  # as in a `Prediction`, like the next
    intervals: Mapping[tuple[int, ...], tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def classes(self) -> Array:
        """The mask with each instance as its class."""
        if not self.instances:
            return self.mask
        numbers, index = np.unique(self.mask, return_inverse=True)
        table = np.array([self.category_of(n) if n > 0 else 0 for n in numbers.tolist()])
        return table[index].reshape(self.mask.shape)

    def category_of(self, label: int) -> int:
        return (self.categories or {}).get(label, 1) if self.instances else label

    def name_of(self, category: int) -> str:
        return self.names.get(category) or (f"#{category:06x}" if self.coloured else str(category))

    def colour_of(self, category: int) -> tuple[int, int, int]:
        return class_colour(category, coloured=self.coloured)

    @cached_property
    def objects(self) -> list[Object]:
        """By label and then largest first. An instance keeps its number in the mask."""
        pieces = nested(self.contours)
        if self.instances:
            groups = {n: list(own) for n, own in groupby(pieces, lambda piece: piece[0].label)}
        else:
            groups = {n: [piece] for n, piece in enumerate(pieces, 1)}
        categories = (self.category_of(own[0][0].label) for own in groups.values())
        return [
            Object(number, category, self.name_of(category), own)
            for (number, own), category in zip(groups.items(), categories, strict=True)
        ]


def pixel_count(ring: Floats) -> int:
    """The pixel centres inside a level line, which has a point wherever it crosses a row."""
    x, y = ring[:-1].round(6).T
    return int((np.ceil(x) * np.sign(np.roll(y, -1) - np.roll(y, 1)))[y % 1 == 0].sum())

"""What the channels mean: separate sigmoids, a softmax, or a softmax with nested classes.

Curves are drawn on *planes*, each a binary problem. Under a softmax, a plane is one class together
with all that lie within it, against the rest; the background has none.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.geometry.contours import Contour
from tcrefine.geometry.enclosure import members, outermost_first
from tcrefine.refiner.imaging.logits import margins, probabilities
from tcrefine.refiner.options import Options
from tcrefine.refiner.partition import partition

_SURELY = 0.8  # a share with which a union wins a pixel, however its classes divide it


def _dilated(planes: Tensor) -> Tensor:
    return F.max_pool2d(planes, 3, 1, 1)


@dataclass(frozen=True)
class Channels:
    count: int
    exclusive: bool  # whether they are a softmax, whose channel 0 is the background
    nested: dict[int, list[int]] = field(default_factory=dict)  # outer classes come first

    @classmethod
    def of(cls, logits: Tensor, options: Options) -> Self:
        count = logits.shape[1]
        exclusive = count > 1 and not options.multilabel
        nested = options.nested or {}
        named = [label for outer in nested for label in members(outer, nested)]
        if named and (not exclusive or max(named) >= count):
            raise ValueError(
                f"nested names class {max(named)}, so it needs a softmax over {max(named) + 1} "
                f"channels or more, with the background. These are {count}."
            )
        order = outermost_first(nested)
        return cls(count, exclusive, {outer: [*nested[outer]] for outer in order if nested[outer]})

    @property
    def first(self) -> int:
        """The first channel that has a plane."""
        return int(self.exclusive)

    @property
    def first_label(self) -> int:
        """That of the first plane's contours."""
        return int(self.exclusive or self.count == 1)

    def within(self, label: int) -> list[int]:
        """The classes that lie directly in a class, or in the background."""
        inner = {n for own in self.nested.values() for n in own}
        return self.nested.get(label, []) if label else sorted({*range(1, self.count)} - inner)

    def membership(self, like: Tensor) -> Tensor:
        """1 where a plane holds a channel: (planes, C)."""
        unions = [members(label, self.nested) for label in range(self.first, self.count)]
        return like.new_tensor([np.isin(range(self.count), union).tolist() for union in unions])

    def probabilities(self, logits: Tensor) -> Tensor:
        return probabilities(logits, exclusive=self.exclusive)

    def _grouped(self, scores: Tensor, labels: list[int]) -> Tensor:
        """The best score of all the other classes, and then of each of these unions."""
        unions = [members(label, self.nested) for label in labels]
        rest = sorted({*range(self.count)}.difference(*unions))
        return torch.stack([scores[:, group].amax(1) for group in (rest, *unions)], 1)

    def planes(self, scores: Tensor) -> Tensor:
        """From logits (B, C, H, W), a sigmoid's logits for each plane."""
        if not self.exclusive:
            return scores.contiguous()
        planes = margins(scores)[:, 1:]
        if self.nested:
            planes = planes.clone()
        for outer in self.nested:
            planes[:, outer - 1] = margins(self._grouped(scores, [outer]))[:, 1]
        return planes.contiguous()

    def enclosing(self, planes: Tensor) -> Tensor:
        """The logits of planes, with each outer one grown to a pixel beyond its inner ones."""
        grown = [*planes.split(1, dim=1)]
        for outer, inner in reversed(self.nested.items()):
            for label in inner:
                grown[outer - 1] = grown[outer - 1].maximum(_dilated(grown[label - 1]))
        return torch.cat(grown, 1) if self.nested else planes

    def shares(self, masks: Tensor, logits: Tensor) -> Tensor:
        """Each channel's share of each pixel, from the planes' masks."""
        if not self.nested:
            return partition(masks, logits) if self.exclusive else masks
        shares = {0: torch.ones_like(masks[:, 0])}
        for outer in (0, *self.nested):
            inner, whole = self.within(outer), shares[outer]
            parts = partition(masks[:, [n - 1 for n in inner]], self._grouped(logits, inner))
            shares.update(zip([outer, *inner], (whole[:, None] * parts).unbind(1), strict=True))
        return torch.stack([shares[label] for label in range(self.count)], 1)

    def with_rings(self, shares: Tensor) -> Tensor:
        """The rim of each union goes to its outer class, so that no ring is open."""
        for outer in self.nested:
            union = members(outer, self.nested)
            rim = -_dilated(-shares[:, union].sum(1, True)) < _SURELY
            is_inner = shares.new_tensor(np.isin(range(self.count), union[1:]))[:, None, None]
            moved = shares * rim * is_inner
            shares = shares - moved
            shares[:, outer] += moved.sum(1)
        return shares

    def with_holes(self, contours: list[Contour]) -> list[Contour]:
        """The contours of the classes: an inner outline is also a hole in the outer class."""
        holes = [
            replace(c, points=c.points[::-1].copy(), label=outer, is_hole=not c.is_hole)
            for outer, inner in self.nested.items()
            for c in contours
            if c.label in inner
        ]
        return sorted([*contours, *holes], key=lambda c: (c.label, -c.area)) if holes else contours

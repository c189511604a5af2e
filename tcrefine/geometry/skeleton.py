"""Skeletons, and the walls made from them.

The thinning is Guo and Hall's, as in `skimage.morphology.thin`. That sweeps the whole image once
for each layer that it peels; this visits only the peel, so its time is linear in the area.
"""

import numpy as np
import scipy
import skimage

from tcrefine._compile import inline, kernel
from tcrefine._types import Bools, Floats, Index, Ints
from tcrefine.geometry.nearest import away_from

_SIMPLE = 4


def _rules() -> Ints:
    """For each ring of 8 neighbours, from east anticlockwise: bits 0 and 1 say whether each of the
    two passes peels the pixel, and bit 2 whether it can go without changing the topology."""
    x = [(np.arange(256) >> (i % 8)) & 1 for i in range(9)]
    simple = sum((1 - x[i]) & (x[i + 1] | x[i + 2]) for i in (0, 2, 4, 6)) == 1
    spread = np.array([x[i] | x[i + 1] for i in range(8)]).reshape(4, 2, -1).sum(0).min(0)
    peel = simple & (spread >= 2) & (spread <= 3)
    first, second = (
        peel & ((x[i + 1] | x[i + 2] | (1 - x[(i + 7) % 8])) & x[i] == 0) for i in (0, 4)
    )
    return np.asarray(first + 2 * second + _SIMPLE * simple, np.uint8)


_RULES = _rules()


@inline
def _ring(cells: Ints, at: Index, steps: Ints) -> np.uintp:
    code = 0
    for i in range(8):
        code |= cells[np.uintp(at + steps[i])] << i
    return np.uintp(code)


@inline
def _is_buried(cells: Ints, at: Index, steps: Ints) -> bool:
    """With its four nearest neighbours in place, no rule peels a pixel."""
    row = steps[6]
    beside = cells[np.uintp(at - 1)] & cells[np.uintp(at + 1)]
    return bool(beside & cells[np.uintp(at - row)] & cells[np.uintp(at + row)])


@kernel
def _thin(cells: Ints, steps: Ints, rules: Ints) -> None:
    """Peel until nothing changes. A pixel is looked at for two passes after a neighbour goes."""
    queue, peeled = np.empty(len(cells), np.int32), np.empty(len(cells), np.int32)
    looks, count = np.zeros(len(cells), np.uint8), 0
    for at in range(len(cells)):
        if cells[at] and not _is_buried(cells, at, steps):
            queue[count], looks[at] = at, 2
            count += 1
    phase = 1
    while count:
        gone, kept = 0, 0
        for at in queue[:count]:
            if rules[_ring(cells, at, steps)] & phase:
                peeled[gone] = at
                gone += 1
            else:
                looks[at] -= 1
                queue[kept] = at
                kept += looks[at] > 0
        for at in peeled[:gone]:
            cells[at] = 0
        for at in peeled[:gone]:
            for i in range(8):
                other = np.uintp(at + steps[i])
                queue[kept] = other
                kept += cells[other] & (looks[other] == 0)
                looks[other] = 2
        count, phase = kept, 3 - phase


@kernel
def _trim(cells: Ints, steps: Ints, rules: Ints, length: int) -> None:
    """Shorten each tip. No gap can open, and three pixels always stay."""
    left = np.flatnonzero(cells)
    count = len(left)
    for _ in range(length):
        tips = [at for at in left if cells[at] and rules[_ring(cells, at, steps)] & _SIMPLE]
        for at in tips:
            if count > 3 and rules[_ring(cells, at, steps)] & _SIMPLE:
                cells[at] = 0
                count -= 1


def skeleton_of(region: Bools, trim: int) -> Bools:
    """The skeleton of a region, with its tips shortened: spurs would pin the curve."""
    cells = np.zeros((region.shape[0] + 2, region.shape[1] + 2), np.uint8)
    cells[1:-1, 1:-1] = region
    width = cells.shape[1]
    steps = np.array([1, 1 - width, -width, -1 - width, -1, width - 1, width, width + 1])
    _thin(cells.ravel(), steps, _RULES)
    _trim(cells.ravel(), steps, _RULES, trim)
    return cells[1:-1, 1:-1].astype(bool)


@kernel
def as_wall(skeleton: Bools, region: Bools) -> Bools:
    """Make a skeleton 4-connected, within the region if possible: edges slip through diagonals."""
    wall = skeleton.copy()
    height, width = wall.shape
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            if not skeleton[y, x]:
                continue
            for dx in (-1, 1):
                if skeleton[y + 1, x + dx] and not (wall[y, x + dx] or wall[y + 1, x]):
                    beside = region[y, x + dx] or not region[y + 1, x]
                    wall[y, x + dx], wall[y + 1, x] = beside, not beside
            if not skeleton[y - 1 : y + 2, x - 1 : x + 2].sum() > 1:  # a lone pixel has no fence
                wall[y, x - 1 : x + 2] |= region[y, x - 1 : x + 2]
                wall[y - 1 : y + 2, x] |= region[y - 1 : y + 2, x]
    return wall


def keeping_to_the_middle(region: Bools) -> Floats:
    """A cost of travel that is least where the region is deepest."""
    return np.asarray(1 + 100 / (0.01 + np.hypot(*away_from(~region))))


def spanning_tree(points: Ints, travel_cost: np.ndarray) -> Bools:
    """Join points (N, 2) as (x, y) along cheap routes; a curve could else enclose just one."""
    tree = np.zeros(travel_cost.shape, bool)
    tree[points[:, 1], points[:, 0]] = True
    gaps = scipy.spatial.distance.cdist(points, points)
    for a, b in zip(*scipy.sparse.csgraph.minimum_spanning_tree(gaps).nonzero(), strict=True):
        route, _ = skimage.graph.route_through_array(travel_cost, points[a, ::-1], points[b, ::-1])
        tree[tuple(np.transpose(route))] = True
    return tree

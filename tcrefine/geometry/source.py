"""Where a closed curve starts, and the cut through that point."""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.band import Band, Source
from tcrefine.geometry.priors import quarter_turn, unit_vectors
from tcrefine.solver.domain import WALL_BELOW, WALL_RIGHT, Cut
from tcrefine.solver.geodesic import GeodesicWalk

_IN_BAND = 4
_HIT_WALL, _LEFT_INSIDE, _LEFT_OUTSIDE = 0, 1, 2


class _Ground(NamedTuple):
    """What a ray can meet."""

    grid: Ints  # of nodes: `_IN_BAND`, and the bits of `Domain.walls`
    region: Bools
    wall: Bools


@inline
def _cast(ground: _Ground, x: int, y: int, dx: float, dy: float) -> tuple[float, int]:
    """Follow a ray from a node to a wall or to the band's edge: how far it is, and what kind.

    It goes on through a neighbour's share, since the band may close again behind that.
    """
    grid, region, wall = ground
    sx, sy = (1 if dx > 0 else -1), (1 if dy > 0 else -1)
    next_x, next_y = 0.5 / abs(dx), 0.5 / abs(dy)
    while True:
        through_centre, pixel = abs(next_x - next_y) < 1e-9, (min(y, y + sy), min(x, x + sx))
        if next_x < next_y:
            length, fence, to_x, to_y = next_x, WALL_RIGHT, x + sx, y
            next_x += 1 / abs(dx)
        else:
            length, fence, to_x, to_y = next_y, WALL_BELOW, x, y + sy
            next_y += 1 / abs(dy)
        if not (0 < to_x < region.shape[1] and 0 < to_y < region.shape[0]):
            return length + 2 / max(abs(dx), abs(dy)), _LEFT_OUTSIDE
        # A ray that is aimed at the wall's very tip crosses no fence, and would cut the band twice.
        if through_centre and 0 < x < wall.shape[1] and 0 < y < wall.shape[0] and wall[pixel]:
            return length, _HIT_WALL
        row, column = min(y, to_y), min(x, to_x)
        if wall[row, column] and wall[row - (y == to_y), column - (x == to_x)]:
            return length, _HIT_WALL
        if grid[row, column] & fence:  # a bay's tether
            return length, _LEFT_OUTSIDE
        if not grid[to_y, to_x]:
            return length, _LEFT_INSIDE if region[to_y, to_x] else _LEFT_OUTSIDE
        x, y = to_x, to_y


@kernel
def _fences(near: Bools, nodes: Ints, walls: Ints, admissible: Bools) -> tuple[Ints, Ints]:
    """The band and its walls on the grid of nodes, and the number of each node's first state."""
    grid, firsts, count = near * np.uint8(_IN_BAND), np.empty(len(nodes), np.intp), 0
    for n in range(len(nodes)):
        grid[nodes[n, 1], nodes[n, 0]], firsts[n] = walls[n] | _IN_BAND, count
        for k in range(admissible.shape[1]):
            count += admissible[n, k]
    return grid, firsts


@kernel
def _aims(away: Ints, nodes: Ints) -> Floats:
    """Unit vectors from nodes to the nearest pixel of the wall."""
    aims = np.empty((len(nodes), 2))
    for n in range(len(nodes)):
        x, y = min(nodes[n, 0], away.shape[2] - 1), min(nodes[n, 1], away.shape[1] - 1)
        dx, dy = 0.5 - away[0, y, x] + x - nodes[n, 0], 0.5 - away[1, y, x] + y - nodes[n, 1]
        aims[n, 0], aims[n, 1] = dx / np.hypot(dx, dy), dy / np.hypot(dx, dy)
    return aims


@kernel
def _orient(
    admissible: Bools, starts: Ints, firsts: Ints, aims: Floats, tangents: Floats, units: Floats
) -> tuple[Ints, Ints, Floats]:
    """At each start, the k that crosses the cut nearest to its tangent; that state; and its fit."""
    angles, states = np.zeros(len(starts), np.intp), np.zeros(len(starts), np.intp)
    fits = np.full(len(starts), -np.inf)
    for n in range(len(starts)):
        state, (tx, ty), fx, fy = firsts[starts[n]], tangents[n], aims[n, 1], -aims[n, 0]
        for k in range(units.shape[1]):
            if admissible[starts[n], k]:
                fit = tx * units[0, k] + ty * units[1, k]
                if fx * units[0, k] + fy * units[1, k] > 0.3 and fit > fits[n]:
                    angles[n], states[n], fits[n] = k, state, fit
                state += 1
        fits[n] = max(fits[n], -1) + tx * fx + ty * fy if fits[n] > -np.inf else -np.inf
    return angles, states, fits


@kernel
def _first_cut(ground: _Ground, nodes: Ints, aims: Floats, order: Ints) -> tuple[int, float, float]:
    """The first in `order` whose cut parts the band, or -1; and that cut's length on each side."""
    for n in order:
        inward, inner = _cast(ground, nodes[n, 0], nodes[n, 1], aims[n, 0], aims[n, 1])
        outward, outer = _cast(ground, nodes[n, 0], nodes[n, 1], -aims[n, 0], -aims[n, 1])
        if inner != _LEFT_OUTSIDE and outer == _LEFT_OUTSIDE:
            return n, inward, outward
    return -1, 0.0, 0.0


def farthest_point(band: Band) -> Source:
    """The paper's source: the outline's point farthest from the centroid."""
    y, x = np.nonzero(band.piece.region)
    nodes = band.domain.nodes[band.starts] - 0.5
    far = nodes[np.hypot(*(nodes - (x.mean(), y.mean())).T).argmax()] + band.piece.origin
    return Source((far[0], far[1]))


def source_on_curve(band: Band, cost: Floats, cut: Cut, found: GeodesicWalk) -> Cut | None:
    """A better source on the curve `found`, if the one at `cut` is dearer than most of that curve.

    Such a source lies on a wrong stretch of the outline, and the curve made a detour to reach it.
    """
    own = found.walk.states < len(cost)
    states, visits = found.walk.states[own], found.walk.visits[own]
    states = states[np.argsort(-visits, kind="stable")[: 2 * len(band.starts)]]
    if cost[found.graph.state[cut.node + 1, cut.orientation]] <= np.median(cost[states]):
        return None
    tangents = unit_vectors(band.domain.admissible.shape[1]).T[found.graph.orientation[states]]
    starts = found.graph.node[states].astype(np.intp) - 1
    return choose_cut(band._replace(starts=starts, start_normals=-quarter_turn(tangents)), cost)


def elsewhere(band: Band, cut: Cut) -> Band:
    """The band with only the half of its possible sources that lie furthest from a cut."""
    gaps = np.hypot(*(band.domain.nodes[band.starts] - band.domain.nodes[cut.node]).T)
    far = gaps >= np.median(gaps)
    return band._replace(starts=band.starts[far], start_normals=band.start_normals[far])


def choose_cut(band: Band, cost: Floats | None) -> Cut | None:
    """Cut at the usable point nearest to the band's source, or else where the boundary is surest.

    The curve must pass through its source, so that is a straight stretch of the outline which
    agrees with the prior and, if `cost` (per state) is given, is cheap. The cut aims at the nearest
    point of the wall, so it cannot miss it.
    """
    domain, starts, source = band.domain, band.starts, band.source
    grid, firsts = _fences(band.near, domain.nodes, domain.walls, domain.admissible)
    nodes, tangents = domain.nodes.take(starts, axis=0), quarter_turn(band.start_normals)
    aims, units = _aims(band.away, nodes), unit_vectors(domain.admissible.shape[1])
    if source is not None and source.tangent is not None:
        wanted = np.array([np.cos(source.tangent), np.sin(source.tangent)])
        tangents = np.where((quarter_turn(-aims) @ wanted)[:, None] < 0, -wanted, wanted)
    angles, states, fits = _orient(domain.admissible, starts, firsts, aims, tangents, units)

    if source is not None:
        doubt = np.hypot(*(nodes - 0.5 + band.piece.origin - source.point).T)
    else:
        doubt = -4 * fits + (0 if cost is None else np.log(cost[states]))
        doubt = np.round(doubt, 1)  # ties fall the same way whatever the rounding error
    usable = np.flatnonzero(np.isfinite(doubt) & np.isfinite(fits))
    order = usable[np.argsort(doubt[usable], kind="stable")]
    best, *lengths = _first_cut(_Ground(grid, band.piece.region, band.wall), nodes, aims, order)
    if best < 0:
        return None
    normal = (float(aims[best, 0]), float(aims[best, 1]))
    return Cut(int(starts[best]), int(angles[best]), normal, *lengths)

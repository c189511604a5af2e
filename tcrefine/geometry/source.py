"""Where a closed curve starts, and the cut through that point."""

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.band import Band, Source
from tcrefine.geometry.priors import quarter_turn, unit_vectors
from tcrefine.solver.domain import WALL_BELOW, WALL_RIGHT, Cut
from tcrefine.solver.geodesic import GeodesicWalk

_IN_BAND = 4
_HIT_WALL, _LEFT_INSIDE, _LEFT_OUTSIDE = 0, 1, 2


@inline
def _cast(grid: Ints, region: Bools, x: int, y: int, dx: float, dy: float) -> tuple[float, int]:
    """Follow a ray from a node to the first fence: how far it is, and what kind."""
    sx, sy = (1 if dx > 0 else -1), (1 if dy > 0 else -1)
    next_x, next_y = 0.5 / abs(dx), 0.5 / abs(dy)
    while True:
        if next_x < next_y:
            length, wall, to_x, to_y = next_x, WALL_RIGHT, x + sx, y
            next_x += 1 / abs(dx)
        else:
            length, wall, to_x, to_y = next_y, WALL_BELOW, x, y + sy
            next_y += 1 / abs(dy)
        if not (0 < to_x < region.shape[1] and 0 < to_y < region.shape[0]):
            return length + 2 / max(abs(dx), abs(dy)), _LEFT_OUTSIDE
        if grid[min(y, to_y), min(x, to_x)] & wall:
            return length, _HIT_WALL
        if not grid[to_y, to_x]:
            return length, _LEFT_INSIDE if region[to_y, to_x] else _LEFT_OUTSIDE
        x, y = to_x, to_y


@kernel
def _cuts(grid: Ints, region: Bools, nodes: Ints, aims: Floats) -> Floats:
    """For each node, the lengths of the cut on either side: NaN unless it parts the band."""
    lengths = np.full((len(nodes), 2), np.nan)
    for n in range(len(nodes)):
        inward, inner = _cast(grid, region, nodes[n, 0], nodes[n, 1], aims[n, 0], aims[n, 1])
        outward, outer = _cast(grid, region, nodes[n, 0], nodes[n, 1], -aims[n, 0], -aims[n, 1])
        if inner != _LEFT_OUTSIDE and outer == _LEFT_OUTSIDE:
            lengths[n, 0], lengths[n, 1] = inward, outward
    return lengths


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


def choose_cut(band: Band, cost: Floats | None) -> Cut | None:
    """Cut at the usable point nearest to the band's source, or else where the boundary is surest.

    The curve must pass through its source, so that is a straight stretch of the outline which
    agrees with the prior and, if `cost` (per state) is given, is cheap. The cut aims at the nearest
    point of the wall, so it cannot miss it.
    """
    domain, starts, source = band.domain, band.starts, band.source
    nodes, admissible = domain.nodes[starts], domain.admissible[starts]
    x, y = np.minimum(nodes, np.subtract(band.wall.shape[::-1], 1)).T
    aims = (0.5 - band.away[:, y, x].T) + (np.stack([x, y], 1) - nodes)
    aims /= np.hypot(*aims.T)[:, None]
    grid = np.zeros(domain.shape, np.uint8)
    grid[domain.nodes[:, 1], domain.nodes[:, 0]] = domain.walls | _IN_BAND
    lengths = _cuts(grid, band.piece.region, nodes, aims)

    units, forward = unit_vectors(admissible.shape[1]), quarter_turn(-aims)
    tangents = quarter_turn(band.start_normals)
    if source is not None and source.tangent is not None:
        wanted = np.array([np.cos(source.tangent), np.sin(source.tangent)])
        tangents = np.where((forward @ wanted)[:, None] < 0, -wanted, wanted)
    fit = np.where(admissible & (forward @ units > 0.3), tangents @ units, -np.inf)
    orientation = fit.argmax(1)

    if source is not None:
        doubt = np.hypot(*(nodes - 0.5 + band.piece.origin - source.point).T)
    else:
        doubt = -4 * np.einsum("ni,ni->n", tangents, forward) - 4 * fit.max(1, initial=-1)
        if cost is not None:
            states = np.flatnonzero(domain.admissible)
            doubt += np.log(
                cost[np.searchsorted(states[:-1], starts * units.shape[1] + orientation)]
            )
        doubt = np.round(doubt, 1)  # ties fall the same way whatever the rounding error
    doubt[np.isnan(lengths[:, 0]) | np.isinf(fit.max(1))] = np.inf
    if not np.isfinite(doubt).any():
        return None
    best = doubt.argmin()
    normal = (float(aims[best, 0]), float(aims[best, 1]))
    return Cut(int(starts[best]), int(orientation[best]), normal, *lengths[best].tolist())

"""A sub-pixel path: the walk's mean position at each arrival time.

Unlike steps along an interpolated flow, this always ends on the source, even where `dubins`
arrival times jump. The mean is taken near one likely route, so that tied routes do not mix.
"""

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Floats
from tcrefine.solver.graph import Graph
from tcrefine.solver.march import Solution
from tcrefine.solver.walk import Walk, new_edges, upwind, walk_back

_SPACING = 0.5
_LEAST_RADIUS = 6.0
_MEAN_SHIFTS = 3
_FLOOR = 1e-3


@inline
def _point(graph: Graph, state: int) -> tuple[float, float, float]:
    y, x = divmod(np.int64(graph.position[graph.node[state]]), graph.width)
    return float(x), float(y), 2 * np.pi * graph.orientation[state] / graph.state.shape[1]


@kernel
def _likely_route(graph: Graph, solution: Solution, walk: Walk) -> Floats:
    """Rows (x, y, θ, time), source first, along the edges that lead to the most visited states."""
    times, visits = solution.arrival_time, np.zeros(len(graph.node))
    for row in range(len(walk.states)):
        visits[walk.states[row]] = walk.visits[row]
    edges, state = new_edges(len(graph.stencil.incoming.move)), solution.order[-1]
    x, y, angle = _point(graph, state)
    rows = [(x, y, angle, times[state])]
    while True:
        count, _ = upwind(graph, times, state, edges, np.uintp(0))
        best, parent = -1.0, state
        for edge in range(count):
            merit = edges.probability[edge] * (visits[edges.parent[edge]] + 1e-12)
            if merit > best:
                best, parent = merit, edges.parent[edge]
        if parent == state:
            break
        px, py, angle = _point(graph, parent)
        parts = max(1, int(np.ceil(np.hypot(px - x, py - y) / _SPACING)))
        for part in range(1, parts + 1):
            left = 1 - part / parts
            time = times[parent] + left * (times[state] - times[parent])
            rows.append((px + left * (x - px), py + left * (y - py), angle, time))
        x, y, state = px, py, parent
    rows.reverse()
    return np.array(rows)


@kernel
def _shift_to_mean(graph: Graph, times: Floats, walk: Walk, route: Floats, radius: float) -> None:
    """Move each inner row to the flux-weighted mean of the nearby edges that span its time."""
    sums, level, scale = np.zeros((len(route), 5)), len(route) - 2, 1 / radius**2
    angles = 2 * np.pi * np.arange(graph.state.shape[1]) / graph.state.shape[1]
    cosines, sines, moves = np.cos(angles), np.sin(angles), graph.stencil.moves
    for row in range(len(walk.states)):
        state = walk.states[row]
        while level > 0 and route[level, 3] > times[state]:
            level -= 1
        x, y, _ = _point(graph, state)
        time, k = times[state], graph.orientation[state]
        cos, sin = cosines[k], sines[k]
        for edge in range(walk.start[row], walk.start[row + 1]):
            begin, i = times[walk.edges.parent[edge]], np.uintp(max(level, 0))
            if route[i, 3] <= begin:
                continue
            flux, move = walk.visits[row] * walk.edges.probability[edge], walk.edges.move[edge]
            dx, dy = moves[move, 0] / (time - begin), moves[move, 1] / (time - begin)
            while route[i, 3] > begin:  # the source's row, at time 0, ends this
                px, py = x - (time - route[i, 3]) * dx, y - (time - route[i, 3]) * dy
                far = ((px - route[i, 0]) ** 2 + (py - route[i, 1]) ** 2) * scale
                weight = flux * max(0.0, 1 - far * far)
                sums[i, 0], sums[i, 1] = sums[i, 0] + weight * px, sums[i, 1] + weight * py
                sums[i, 2], sums[i, 3] = sums[i, 2] + weight * cos, sums[i, 3] + weight * sin
                sums[i, 4] += weight
                i -= np.uintp(1)
    for n in range(1, len(route) - 1):
        if sums[n, 4] > 0:
            x, y = sums[n, 0] / sums[n, 4], sums[n, 1] / sums[n, 4]
            if _in_sight(graph, route[n, 0], route[n, 1], x, y):
                route[n, 0], route[n, 1] = x, y
                route[n, 2] = np.arctan2(sums[n, 3], sums[n, 2]) % (2 * np.pi)


@inline
def _in_sight(graph: Graph, x0: float, y0: float, x1: float, y1: float) -> bool:
    for part in range(1, 17):
        x, y = x0 + (x1 - x0) * part / 16, y0 + (y1 - y0) * part / 16
        if graph.node_at[round(y) * graph.width + round(x)] == 0:
            return False
    return True


@kernel
def _without_repeats(route: Floats) -> Floats:
    """Drop the points that `rsf` piles up where it turns on the spot; keep both ends."""
    kept = 1
    for i in range(1, len(route)):
        step = np.hypot(route[i, 0] - route[kept - 1, 0], route[i, 1] - route[kept - 1, 1])
        if step > _SPACING / 4 or i == len(route) - 1:
            if step <= _SPACING / 4 and kept > 1:
                kept -= 1
            for column in range(3):
                route[kept, column] = route[i, column]
            kept += 1
    return route[:kept, :3].copy()


def backtrack(graph: Graph, solution: Solution, turning_radius: float) -> Floats:
    """Rows (x, y, θ) about half a pixel apart, from the source to the target."""
    walk = walk_back(graph, solution, _FLOOR, False)
    route = _likely_route(graph, solution, walk)
    radius = max(_LEAST_RADIUS, float(turning_radius))  # a stiffer curve's walk spreads wider
    moving = np.arange(len(route))
    for _ in range(_MEAN_SHIFTS):
        part = route[moving]
        _shift_to_mean(graph, solution.arrival_time, walk, part, radius)
        unsettled = np.hypot(*(part - route[moving])[:, :2].T) > radius / 24
        unsettled[[0, -1]] = True  # the ends are in every part, and never move
        route[moving], moving = part, moving[unsettled]
        if len(moving) <= 2:
            break
    route[:, :2] -= graph.margin
    return _without_repeats(route)

"""The walk's expected winding number, drawn as a font rasteriser draws an outline."""

from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Floats, Ints
from tcrefine.solver.graph import Graph
from tcrefine.solver.walk import Walk


class Footprints(NamedTuple):
    """What each move adds to the pixels near its end, before the sum along rows."""

    start: Ints
    step: Ints
    area: Floats


@lru_cache(maxsize=64)
def _signed_areas(packed_moves: bytes, shift: float) -> tuple[Ints, Ints, Floats]:
    """Split each move at pixel borders. A part adds -Δy, shared with the pixel to its right."""
    start, pixels, areas = [0], [], []
    for dx, dy in np.frombuffer(packed_moves, np.int64).reshape(-1, 2).tolist():
        cuts = {(i + shift) / abs(d) for d in (dx, dy) for i in range(abs(d))}
        added: dict[tuple[int, int], float] = defaultdict(float)
        for a, b in pairwise(sorted(cuts | {0.0, 1.0})):
            x, y = (shift + d * ((a + b) / 2 - 1) for d in (dx, dy))
            column, row = int(np.floor(x)), int(np.floor(y))
            added[column, row] -= dy * (b - a) * (column + 1 - x)
            added[column + 1, row] -= dy * (b - a) * (x - column)
        pixels += [pixel for pixel, area in added.items() if area]
        areas += [area for area in added.values() if area]
        start.append(len(areas))
    return np.array(start, np.uint32), np.array(pixels), np.array(areas)


def footprints(graph: Graph, *, centred: bool) -> Footprints:
    """Node (x, y) is the centre of pixel (x, y) if `centred`, and otherwise its top left corner."""
    start, pixels, areas = _signed_areas(graph.stencil.moves.tobytes(), 0.5 if centred else 0.0)
    return Footprints(start, pixels[:, 1] * graph.width + pixels[:, 0], areas)


@kernel
def winding_number(graph: Graph, walk: Walk, prints: Footprints) -> Floats:
    """Add each edge's footprint times its flux m pᵢ, then sum along rows. Margins included."""
    canvas = np.zeros(len(graph.node_at))
    for row in range(len(walk.states)):
        if walk.visits[row] == 0:
            continue
        here = np.int64(graph.position[graph.node[walk.states[row]]])
        for edge in range(walk.start[row], walk.start[row + 1]):
            flux, move = walk.visits[row] * walk.edges.probability[edge], walk.edges.move[edge]
            for i in range(prints.start[move], prints.start[move + 1]):
                canvas[np.uintp(here + prints.step[i])] += flux * prints.area[i]
    rows = canvas.reshape(-1, graph.width)
    for y in range(len(rows)):
        total = 0.0
        for x in range(graph.width):
            total += rows[y, x]
            rows[y, x] = total
    return rows


@kernel
def edge_costs(graph: Graph, walk: Walk, prints: Footprints, gradient: Floats) -> Floats:
    """The transpose of `winding_number`: a loss's gradient, which it overwrites, per unit flux."""
    for y in range(len(gradient)):
        total = 0.0
        for x in range(graph.width - 1, -1, -1):
            total += gradient[y, x]
            gradient[y, x] = total
    canvas, costs = gradient.ravel(), np.empty(walk.start[-1])
    for row in range(len(walk.states)):
        here = np.int64(graph.position[graph.node[walk.states[row]]])
        for edge in range(walk.start[row], walk.start[row + 1]):
            move, total = walk.edges.move[edge], 0.0
            for i in range(prints.start[move], prints.start[move + 1]):
                total += canvas[np.uintp(here + prints.step[i])] * prints.area[i]
            costs[edge] = total
    return costs

"""The discrete geodesic: a random walk from the target down the arrival times to the source."""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Floats, Ints
from tcrefine.solver.barriers import is_blocked
from tcrefine.solver.graph import NO_STATE, Graph
from tcrefine.solver.march import Solution


class Edges(NamedTuple):
    """Upwind edges. With δ the drop in time along one and S = Σ wδ over its state's edges:"""

    parent: Ints  # the upwind state
    move: Ints
    probability: Floats  # wδ / S
    gain: Floats  # w / S


class Walk(NamedTuple):
    """The states the walk can visit, target first. Row i owns edges `start[i]:start[i + 1]`."""

    states: Ints
    start: Ints
    edges: Edges
    visits: Floats  # per row: the chance of a visit, m
    slope: Floats  # per row: S


@kernel
def new_edges(count: int) -> Edges:
    return Edges(
        np.empty(count, np.uint32), np.empty(count, np.uint16), np.empty(count), np.empty(count)
    )


@inline
def upwind(
    graph: Graph, times: Floats, state: int, edges: Edges, first: np.uintp
) -> tuple[np.uintp, float]:
    """Write a state's upwind edges from row `first` on; return the next free row, and S."""
    links = graph.stencil.incoming
    node, k, time = graph.node[state], graph.orientation[state], times[state]
    here = np.int64(graph.position[node])
    variant = graph.variant[state] if len(graph.variant) else np.uint8(0)
    best, end, slope = 0.0, first, 0.0
    for branch in range(graph.stencil.branches):
        last, energy, total = end, 0.0, 0.0
        for edge in range(links.start[k], links.start[k + 1]):
            move, weight = links.move[edge], links.weight[variant, edge]
            if links.branch[edge] != branch or weight == 0 or (move and node == graph.departure):
                continue
            there = graph.node_at[np.uintp(here - graph.steps[move])]
            there = np.uint32(graph.departure) if there == graph.arrival else there
            there = there if move else node
            parent = graph.state[there, links.orientation[edge]]
            if parent == NO_STATE:
                continue
            drop = time - times[parent]
            if drop > 0 and not is_blocked(graph.blocked, there, move):
                edges.parent[last], edges.move[last] = parent, move
                edges.probability[last], edges.gain[last] = weight * drop, weight
                energy, total = energy + weight * drop * drop, total + weight * drop
                last += np.uintp(1)
        # The branch that set the time is the one whose sum reaches ψ²; the others fall short.
        if energy > best:
            for row in range(last - end):
                to, at = first + np.uintp(row), end + np.uintp(row)
                edges.parent[to], edges.move[to] = edges.parent[at], edges.move[at]
                edges.probability[to] = edges.probability[at] / total
                edges.gain[to] = edges.gain[at] / total
            best, end, slope = energy, first + (last - end), total
    return end, slope


@kernel
def walk_back(graph: Graph, solution: Solution, floor: float, complete: bool) -> Walk:
    """Spread m(target) = 1 by m(yᵢ) += m(x) pᵢ, in reverse order of acceptance.

    States with m under `floor` times the recent peak pass nothing on. Only a `complete` walk lists
    them, and all their ancestors: a gradient does not fade with m, so the adjoint needs each.
    """
    order, links = solution.order, graph.stencil.incoming
    widest = np.max(links.start[1:] - links.start[:-1])
    edges = new_edges(len(order) * min(widest, 8) + widest)
    states, start = np.empty(len(order), np.uint32), np.empty(len(order) + 1, np.uintp)
    visits, slope = np.empty(len(order)), np.empty(len(order))
    mass = np.zeros(len(graph.node))
    reached = np.zeros(len(graph.node), np.bool_)
    mass[order[-1]], reached[order[-1]] = 1.0, True
    rows, start[0], peak = 0, 0, 1.0
    for rank in range(len(order) - 1, -1, -1):
        state = order[rank]
        share = mass[state] if mass[state] >= floor * peak else 0.0
        peak = max(share, 0.999 * peak) if share else peak
        if share == 0 and not (complete and reached[state]):
            continue
        first = start[rows]
        if first + widest > len(edges.parent):
            edges = _doubled(edges)
        end, slope[rows] = upwind(graph, solution.arrival_time, state, edges, first)
        for edge in range(first, end):
            mass[edges.parent[edge]] += share * edges.probability[edge]
            reached[edges.parent[edge]] = True
        states[rows], visits[rows], start[rows + 1] = state, share, end
        rows += 1
    return Walk(states[:rows], start[: rows + 1], edges, visits[:rows], slope[:rows])


@kernel
def _doubled(edges: Edges) -> Edges:
    size = len(edges.parent)
    more = new_edges(2 * size)
    for i in range(size):
        more.parent[i], more.move[i] = edges.parent[i], edges.move[i]
        more.probability[i], more.gain[i] = edges.probability[i], edges.gain[i]
    return more

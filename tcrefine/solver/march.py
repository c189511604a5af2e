"""Hamiltonian fast marching: solve Σ wᵢ (u(x) - u(yᵢ))₊² = ψ(x)² in order of arrival.

Each accepted state costs a heap's pop and, for each live edge, a division, a square root and a key
change, so the core waits on latency and mispredicted branches. A dense grid outgrows the cache too.

A GPU could not use the heap. It would relax tiles of states until they settle, for many curves at
once, since one front holds only thousands. The walk and the adjoint would become sparse triangular
solves, and thinning and labelling would have to move too.
"""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Floats, Ints
from tcrefine.solver.barriers import is_blocked
from tcrefine.solver.graph import NO_STATE, Graph
from tcrefine.solver.heap import ROOT, new_heap, offer, pop, retain

_NEXT_FLOAT = 1 + 2.0**-51


class Solution(NamedTuple):
    """The states accepted up to the target, which is the last if it was reached."""

    arrival_time: Floats  # per state; inf where not accepted
    order: Ints
    energy: float  # the target's arrival time


@inline
def add_neighbour(sums: Floats, row: np.uintp, weight: float, time: float) -> float:
    """Add a term to one state's equation and return its new root.

    The row holds W = Σ w, the weighted mean μ of the times, and R = ψ² - Σ w (uᵢ - μ)², so that
    u = μ + √(R / W). Raw sums of squares would cancel once u is 10⁸ times ψ.
    """
    before, gap = sums[row, 0], time - sums[row, 1]
    total = before + weight
    inverse = 1 / total
    shift = gap * weight * inverse
    mean, rest = sums[row, 1] + shift, sums[row, 2] - before * gap * shift
    sums[row, 0], sums[row, 1], sums[row, 2] = total, mean, rest
    # Time must rise strictly along an edge, or the walk back would find no way down.
    return max(mean + np.sqrt(max(rest, 0.0) * inverse), time * _NEXT_FLOAT)


@inline
def _live_edges(graph: Graph, pending: Ints, node: int, k: int, live: Ints) -> np.uintp:
    """List (edge, state) for the open edges to states not yet accepted, and return their count.

    Whether one is live cannot be predicted, so this counts instead of branching.
    """
    links, here, found = graph.stencil.outgoing, np.int64(graph.position[node]), np.uintp(0)
    for edge in range(links.start[k], links.start[k + 1]):
        move = links.move[edge]
        there = graph.node_at[np.uintp(here + graph.steps[move])]
        other = pending[there if move else node, links.orientation[edge]]
        live[found, 0], live[found, 1] = edge, other
        found += np.uintp((other != NO_STATE) & (not is_blocked(graph.blocked, node, move)))
    return found


@kernel
def _lengths(moves: Ints, chosen: Ints) -> Floats:
    lengths = np.empty(len(chosen))
    for n in range(len(chosen)):
        lengths[n] = np.sqrt(moves[chosen[n], 0] ** 2 + moves[chosen[n], 1] ** 2)
    return lengths


class _Tables(NamedTuple):
    """The march's large arrays. NumPy makes them: it asks for huge pages, and Numba does not."""

    sums: Floats  # a row for each branch of each state
    arrival_time: Floats
    pending: Ints  # `Graph.state`, less the accepted states
    ways: Floats  # the length of the way to each state; empty if none is to be dropped


def _tables(graph: Graph, count: int, lag: float) -> _Tables:
    sums = np.empty((count * graph.stencil.branches, 3))
    ways = np.zeros(count if lag < np.inf else 0, np.float32)
    return _Tables(sums, np.full(count, np.inf), graph.state.copy(), ways)


@kernel
def _march(
    graph: Graph, tables: _Tables, cost: Floats, seeds: Ints, times: Floats, target: int, lag: float
) -> tuple[Solution, bool]:
    """The solution, and whether any states were dropped for being `lag` pixels behind the front."""
    count, branches = len(cost), np.uintp(graph.stencil.branches)
    sums, arrival_time, pending, ways = tables
    for state in range(count):
        for branch in range(graph.stencil.branches):
            row = np.uintp(state) * branches + np.uintp(branch)
            sums[row, 0], sums[row, 1], sums[row, 2] = 0.0, 0.0, cost[state] ** 2
    order = np.empty(count, np.uint32)
    links, varies = graph.stencil.outgoing, len(graph.variant) > 0
    live = np.empty((len(links.move) + 1, 2), np.uint32)
    lengths = _lengths(graph.stencil.moves, links.move)

    heap, end, accepted, horizon, dropped = new_heap(count), ROOT, 0, 1.25 * lag, False
    for i in range(len(seeds)):
        end = offer(heap, end, seeds[i], times[i])
    while end > ROOT:
        time, state = heap.keys[ROOT], heap.items[ROOT]
        end = pop(heap, end)
        arrival_time[state], order[accepted] = time, state
        accepted += 1
        if state == target:
            break
        node, k = graph.node[state], graph.orientation[state]
        pending[node, k] = NO_STATE
        found = _live_edges(graph, pending, node, k, live)
        for j in range(found):
            edge, other = live[j, 0], live[j, 1]
            weight = links.weight[graph.variant[other] if varies else np.uint8(0), edge]
            if weight > 0:
                row = other * branches + links.branch[edge]
                end = offer(heap, end, other, add_neighbour(sums, row, weight, time))
        if len(ways):
            way = ways[state]
            for j in range(found):
                ways[live[j, 1]] = way + lengths[live[j, 0]]
            if way > horizon:
                end, horizon, dropped = retain(heap, end, ways, way - lag), way + lag / 4, True
    return Solution(arrival_time, order[:accepted], arrival_time[target]), dropped


def march(graph: Graph, cost: Floats, source: int, target: int, lag: float = np.inf) -> Solution:
    """March from the state `source` until `target` is accepted, or nothing is left to reach.

    On a long way, dear states far behind the front come due one after another, until the whole band
    is filled for nothing. Those over `lag` pixels behind are dropped, unless that leaves no path.
    """
    seeds, tables = np.array([source], np.uint32), _tables(graph, len(cost), lag)
    solution, dropped = _march(graph, tables, cost, seeds, np.zeros(1), target, lag)
    return march(graph, cost, source, target) if dropped and np.isinf(solution.energy) else solution


def resume_march(graph: Graph, cost: Floats, known: Floats, target: int) -> Solution:
    """Keep the finite times in `known`, and march on from them over the other states."""
    fixed = np.isfinite(known)
    seeds = np.flatnonzero(fixed).astype(np.uint32)
    tables, cost = _tables(graph, len(cost), np.inf), np.where(fixed, np.inf, cost)
    return _march(graph, tables, cost, seeds, known[fixed], target, np.inf)[0]

"""The sparse graph of states. Edges are never listed: two table look-ups find a neighbour."""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Bools, Ints
from tcrefine.solver.barriers import block_cut, fenced_moves
from tcrefine.solver.domain import Cut, Domain
from tcrefine.solver.models import Model
from tcrefine.solver.stencils import Stencil, stencil_for

NO_STATE = np.uint32(2**32 - 1)


class Graph(NamedTuple):
    """A domain, laid out for the march.

    Node 0 stands for every position outside the domain, so the domain's node i is node i + 1
    here. With a cut, a last node copies the source's: moves onto that position arrive at the copy,
    and moves from it depart from the original.
    """

    stencil: Stencil
    width: int  # of the grid, margins included
    margin: int
    steps: Ints  # each planar move, as a difference of positions
    node_at: Ints  # position -> node
    position: Ints  # node -> position
    blocked: Ints  # (node, word) -> one bit per move
    state: Ints  # (node, k) -> state, or NO_STATE
    node: Ints  # state -> node
    orientation: Ints  # state -> k
    variant: Ints  # state -> row of the stencil's weights; empty if there is one row
    departure: int  # the source's node, or 0 without a cut
    arrival: int  # its copy, or 0
    copied: Ints  # the states that the last states copy


@kernel
def _number_states(admissible: Bools, state: Ints, node: Ints, orientation: Ints) -> None:
    """Fill in the three tables. The last two need one spare entry."""
    state[0] = NO_STATE
    found = np.uintp(0)
    for row in range(len(admissible)):
        for k in range(admissible.shape[1]):
            state[row + 1, k] = found if admissible[row, k] else NO_STATE
            node[found], orientation[found] = row + 1, k
            found += np.uintp(admissible[row, k])


def build_graph(domain: Domain, model: Model, cut: Cut | None = None) -> Graph:
    stencil, variant = stencil_for(model, domain.admissible.shape[1], domain.curvature_prior)
    margin = int(np.abs(stencil.moves).max()) + 2
    height, width = (n + 2 * margin for n in domain.shape)

    nodes, admissible = domain.nodes, domain.admissible
    if cut is not None:
        nodes = np.concatenate([nodes, nodes[cut.node, None]])
        admissible = np.concatenate([admissible, admissible[cut.node, None]])
    position = np.zeros(len(nodes) + 1, np.uint32)
    position[1:] = (nodes[:, 1] + margin) * width + nodes[:, 0] + margin
    index = np.zeros(height * width, np.uint32)
    index[position[1 : len(domain.nodes) + 1]] = np.arange(1, len(domain.nodes) + 1)
    blocked = fenced_moves(stencil.moves, index, position, width, domain.walls)
    state = np.empty((len(position), admissible.shape[1]), np.uint32)
    count = np.count_nonzero(admissible)
    node, orientation = np.empty(count + 1, np.uint32), np.empty(count + 1, np.uint16)
    _number_states(admissible, state, node, orientation)

    departure, arrival, copied = 0, 0, np.zeros(0, np.uint32)
    if cut is not None:
        departure, arrival = cut.node + 1, len(nodes)
        block_cut(blocked, stencil.moves, domain.nodes, cut)
        index[position[arrival]] = arrival
        copied = state[departure, admissible[cut.node]]
        variant = np.concatenate([variant, variant[copied]]) if len(variant) else variant
    steps = stencil.moves[:, 1] * width + stencil.moves[:, 0]
    return Graph(
        stencil, width, margin, steps, index, position, blocked,
        state, node[:count], orientation[:count], variant, departure, arrival, copied,
    )  # fmt: skip

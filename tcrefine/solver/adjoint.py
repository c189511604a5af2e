"""Exact derivatives of the energy and of the winding number, in two sweeps over the walk."""

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Floats
from tcrefine.solver.walk import Walk


@kernel
def time_gradient(walk: Walk, edge_cost: Floats, count: int) -> Floats:
    """How the walk's expected cost moves with each arrival time, through the probabilities.

    From the source on, V(x) = Σ pᵢ (cᵢ + V(yᵢ)). Each edge then moves
    g = m wᵢ (cᵢ + V(yᵢ) - V(x)) / S from ū(yᵢ) to ū(x).
    """
    value, adjoint, edges = np.zeros(count), np.zeros(count), walk.edges
    for row in range(len(walk.states) - 1, -1, -1):
        state, expected = walk.states[row], 0.0
        for edge in range(walk.start[row], walk.start[row + 1]):
            expected += edges.probability[edge] * (edge_cost[edge] + value[edges.parent[edge]])
        value[state] = expected
        if walk.visits[row] == 0:
            continue
        for edge in range(walk.start[row], walk.start[row + 1]):
            excess = edge_cost[edge] + value[edges.parent[edge]] - expected
            moved = walk.visits[row] * edges.gain[edge] * excess
            adjoint[state] += moved
            adjoint[edges.parent[edge]] -= moved
    return adjoint


@kernel
def cost_gradient(walk: Walk, cost: Floats, adjoint: Floats) -> Floats:
    """From the target back, ū(yᵢ) += ū(x) pᵢ and ∂L/∂ψ(x) = ū(x) ψ / S. Overwrites `adjoint`.

    With ū = 1 at the target alone, this is the envelope theorem's gradient of the energy.
    """
    for row in range(len(walk.states)):
        state = walk.states[row]
        here = adjoint[state]
        for edge in range(walk.start[row], walk.start[row + 1]):
            adjoint[walk.edges.parent[edge]] += here * walk.edges.probability[edge]
        adjoint[state] = here * cost[state] / walk.slope[row] if walk.slope[row] > 0 else 0.0
    return adjoint

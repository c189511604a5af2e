"""One solved problem, and what can be read from it."""

from dataclasses import dataclass

import numpy as np

from tcrefine._types import Floats, Ints
from tcrefine.solver.adjoint import cost_gradient, time_gradient
from tcrefine.solver.agd_backend import march_with_agd, require_agd
from tcrefine.solver.domain import Cut, Domain
from tcrefine.solver.graph import NO_STATE, Graph, build_graph
from tcrefine.solver.march import Solution, march
from tcrefine.solver.models import Model
from tcrefine.solver.raster import edge_costs, footprints, winding_number
from tcrefine.solver.walk import Walk, walk_back

DEFAULT_SOLVER = "numba"
_NEGLIGIBLE_VISITS = 1e-12


def check_solver(solver: str) -> None:
    if solver not in (DEFAULT_SOLVER, "agd"):
        raise ValueError(f"Unknown solver {solver!r}. Choose {DEFAULT_SOLVER!r} or 'agd'.")
    if solver == "agd":
        require_agd()


@dataclass(frozen=True)
class Geodesic:
    """Arrival times that reached their target."""

    graph: Graph
    cost: Floats  # per state of the graph
    solution: Solution

    def walk(self, *, differentiable: bool) -> "GeodesicWalk":
        walk = walk_back(self.graph, self.solution, _NEGLIGIBLE_VISITS, differentiable)
        return GeodesicWalk(self.graph, self.cost, walk)


@dataclass(frozen=True)
class GeodesicWalk:
    """The geodesic as a random walk: all that its mask and its gradients need."""

    graph: Graph
    cost: Floats
    walk: Walk

    def _inside_margins(self, canvas: Floats) -> Floats:
        margin = self.graph.margin
        return canvas[margin : -margin - 1, margin : -margin - 1]

    def winding(self, *, centred: bool) -> Floats:
        """A closed curve's expected winding number: one row and one column fewer than the grid."""
        canvas = winding_number(self.graph, self.walk, footprints(self.graph, centred=centred))
        return self._inside_margins(canvas)

    def gradient(
        self,
        of_energy: float,
        of_winding: tuple[Ints, Ints, Floats] | None = None,
        *,
        centred: bool = False,
    ) -> Floats:
        """A loss's gradient per state, from its gradients in the energy and at (rows, columns)."""
        graph, count = self.graph, len(self.cost)
        adjoint: Floats
        if of_winding is None:
            adjoint = np.zeros(count)
        else:
            canvas = np.zeros(len(graph.node_at)).reshape(-1, graph.width)
            self._inside_margins(canvas)[of_winding[:2]] = of_winding[2]
            costs = edge_costs(graph, self.walk, footprints(self.graph, centred=centred), canvas)
            adjoint = time_gradient(self.walk, costs, count)
        adjoint[self.walk.states[0]] += of_energy
        gradient = cost_gradient(self.walk, self.cost, adjoint)
        own = count - len(graph.copied)
        gradient[graph.copied] += gradient[own:]
        return gradient[:own]


def _solve(
    domain: Domain,
    graph: Graph,
    cost: Floats,
    ends: tuple[int, int],
    model: Model,
    solver: str,
    cut: Cut | None = None,
    lag: float = np.inf,
) -> Geodesic | None:
    if NO_STATE in ends:
        return None
    if solver == "agd":
        solution = march_with_agd(domain, graph, cost, ends, model, cut)
    else:
        solution = march(graph, cost, *ends, lag)
    return Geodesic(graph, cost, solution) if np.isfinite(solution.energy) else None


def solve_open(
    domain: Domain,
    cost: Floats,
    source: tuple[int, int],
    target: tuple[int, int],
    *,
    model: Model,
    solver: str = DEFAULT_SOLVER,
) -> Geodesic | None:
    """The shortest path between two (node, orientation) pairs, or None if there is none."""
    graph = build_graph(domain, model)
    start, end = (int(graph.state[node + 1, k]) for node, k in (source, target))
    return _solve(domain, graph, cost.astype(np.float64, copy=False), (start, end), model, solver)


def solve_closed(
    domain: Domain,
    cost: Floats,
    cut: Cut,
    *,
    model: Model,
    solver: str = DEFAULT_SOLVER,
    lag: float = np.inf,
) -> Geodesic | None:
    """The shortest curve from the cut's source back to it, or None if there is none.

    It may miss a short cut that saves more than `lag` pixels of its length.
    """
    graph = build_graph(domain, model, cut)
    start, end = (int(graph.state[n, cut.orientation]) for n in (graph.departure, graph.arrival))
    cost = np.concatenate([cost, cost[graph.copied]], dtype=np.float64)
    return _solve(domain, graph, cost, (start, end), model, solver, cut, lag)

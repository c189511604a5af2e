"""`minimal_path`, the solver's public verb."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tcrefine._types import Floats
from tcrefine.solver.backtrack import backtrack
from tcrefine.solver.dense import open_problem
from tcrefine.solver.geodesic import DEFAULT_SOLVER, check_solver, solve_open
from tcrefine.solver.models import DEFAULT_MODEL, checked_model


@dataclass(frozen=True, eq=False)
class MinimalPath:
    """An open path.

    Attributes:
        points: (N, 3) rows (x, y, angle), source first, about half a pixel apart.
        energy: The integral of cost times curvature penalty along it.
        status: "ok", or "no_path", with no points and an infinite energy.
    """

    points: Floats
    energy: float
    status: str


def minimal_path(
    cost: ArrayLike,
    source: Sequence[float],
    target: Sequence[float],
    *,
    model: str = DEFAULT_MODEL,
    turning_radius: float | None = None,
    curvature_prior: ArrayLike | None = None,
    solver: str = DEFAULT_SOLVER,
) -> MinimalPath:
    """Find the globally shortest curvature-penalised path between two oriented points.

    Args:
        cost: (H, W, K), the paper's ψ at angles 2πk/K. Positive, and inf where forbidden. A pixel
            that is forbidden at every angle is a wall.
        source: (x, y, angle), rounded to the nearest state.
        target: Likewise.
        model: "rsf", "dubins" or "elastica".
        turning_radius: The paper's ξ, in pixels. By default 1, or 2 for "dubins".
        curvature_prior: The paper's ς, for "elastica": a number, (H, W) or (H, W, K).
        solver: "numba", or "agd" for agd's own solver.
    """
    penalty = checked_model(model, turning_radius, has_prior=curvature_prior is not None)
    check_solver(solver)
    problem = open_problem(cost, source, target, curvature_prior)
    geodesic = solve_open(*problem, model=penalty, solver=solver)
    if geodesic is None:
        return MinimalPath(np.zeros((0, 3)), np.inf, "no_path")
    points = backtrack(geodesic.graph, geodesic.solution, penalty.turning_radius)
    return MinimalPath(points, float(geodesic.solution.energy), "ok")

"""Arrival times from agd's own Eikonal solver, an optional reference."""

import importlib.util
from typing import Any

import numpy as np

from tcrefine._types import Bools, Floats
from tcrefine.solver.domain import WALL_BELOW, WALL_RIGHT, Cut, Domain
from tcrefine.solver.graph import Graph
from tcrefine.solver.march import Solution, resume_march
from tcrefine.solver.models import Model

_NAMES = {"rsf": "ReedsSheppForward2", "dubins": "Dubins2", "elastica": "Elastica2"}


def require_agd() -> None:
    if importlib.util.find_spec("HFMpy") is None:
        raise ImportError(
            "solver='agd' needs the package hfmpy (GPL-3), which needs Python 3.12 or later. "
            "Run `pip install hfmpy` there, or leave `solver` at its default."
        )


def agd_problem(
    cost: Floats,
    source: tuple[int, int, int],
    target: tuple[int, int, int] | None,
    model: Model,
    prior: Floats | None = None,
) -> Any:
    """agd's input for a dense cost (H, W, K) and states (x, y, k). Its arrays are [x, y, k]."""
    require_agd()
    from agd import Eikonal

    cost = np.ascontiguousarray(cost.transpose(1, 0, 2))
    walls = np.isinf(cost)
    scale = np.array([1, 1, 2 * np.pi / cost.shape[2]])
    problem = {
        # Elastica2 ignores a curvature prior without a word.
        "model": _NAMES[model.name] if prior is None else "ElasticaExt2_5",
        "arrayOrdering": "RowMajor",
        "dims": np.array(cost.shape),
        "origin": [-0.5, -0.5],
        "gridScale": 1.0,
        "xi": model.turning_radius,
        "cost": np.where(walls, 1.0, cost),
        "seeds": [scale * source],
        "exportValues": 1,
        "verbosity": 0,
    }
    if walls.any():
        problem["walls"] = walls
    if target is not None:
        problem["stopWhenAllAccepted"] = [scale * target]
    if prior is not None:
        problem["kappa"] = np.ascontiguousarray(prior.transpose(1, 0, 2))
    return Eikonal.dictIn(problem)


def _solid_pixels(domain: Domain, cut: Cut | None) -> Bools:
    """agd's walls are whole pixels: take those beside a wall, and those just behind the cut."""
    solid = np.zeros(np.add(domain.shape, 1), bool)
    x, y = domain.nodes.T
    for wall, dx, dy in ((WALL_RIGHT, 1, 0), (WALL_BELOW, 0, 1)):
        fenced = domain.walls & wall > 0
        solid[y[fenced], x[fenced]] = solid[y[fenced] + dy, x[fenced] + dx] = True
    if cut is not None:
        (nx, ny), relative = cut.normal, domain.nodes - domain.nodes[cut.node]
        ahead, depth = relative @ (ny, -nx), relative @ (nx, ny)
        strip = (
            (ahead < -1e-9) & (ahead > -2) & (-cut.outward - 2 < depth) & (depth < cut.inward + 2)
        )
        solid[y[strip], x[strip]] = True
        solid[y[cut.node], x[cut.node]] = False
    return solid[:-1, :-1]


def march_with_agd(
    domain: Domain, graph: Graph, cost: Floats, ends: tuple[int, int], model: Model, cut: Cut | None
) -> Solution:
    """Let agd solve the problem. Our march adds only what agd sees as solid, such as the cut."""
    node, k = np.nonzero(domain.admissible)
    x, y = domain.nodes[node].T
    dense = np.full((*domain.shape, domain.admissible.shape[1]), np.inf)
    dense[y, x, k] = cost[: len(k)]
    dense[_solid_pixels(domain, cut)] = np.inf
    prior = None
    if domain.curvature_prior is not None:
        prior = np.zeros_like(dense)
        prior[y, x, k] = domain.curvature_prior

    def state(number: int) -> tuple[int, int, int]:
        return int(x[number]), int(y[number]), int(k[number])

    target = state(ends[1]) if cut is None else None
    values = agd_problem(dense, state(ends[0]), target, model, prior).Run()["values"]
    known = np.full(len(cost), np.inf)
    known[: len(k)] = values[x, y, k]
    if cut is None and np.isinf(known[ends[1]]):
        return Solution(known, np.zeros(0, np.uint32), np.inf)
    return resume_march(graph, cost, known, ends[1])

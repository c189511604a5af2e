"""From a user's dense cost (H, W, K) and end points to a sparse problem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tcrefine._compile import kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.solver.domain import Domain
from tcrefine.solver.models import checked_prior

MIN_ORIENTATIONS = 4
MAX_ORIENTATIONS = 256


class OpenProblem(NamedTuple):
    domain: Domain
    cost: Floats  # per state
    source: tuple[int, int]  # (node, orientation)
    target: tuple[int, int]


def _cost_array(cost: ArrayLike) -> Floats:
    values = np.asarray(cost)
    if values.ndim != 3 or not values.size or values.dtype.kind not in "fiu":
        raise ValueError(
            f"cost must be a numeric array (H, W, K), but it is {values.dtype} {values.shape}. "
            "For a cost that ignores direction, repeat it along a last axis of K = 16."
        )
    if not MIN_ORIENTATIONS <= values.shape[2] <= MAX_ORIENTATIONS:
        raise ValueError(
            f"cost has {values.shape[2]} orientations on its last axis, and needs "
            f"{MIN_ORIENTATIONS} to {MAX_ORIENTATIONS}. Its axes are [y, x, k]."
        )
    return np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)


def _check_positive(cost: Floats) -> None:
    if not cost.min() > 0:
        y, x, k = np.argwhere(~(cost > 0))[0]
        found = "NaN" if np.isnan(cost[y, x, k]) else cost[y, x, k]
        raise ValueError(
            f"cost must be positive, but cost[{y}, {x}, {k}] is {found}. "
            "Add a small floor to it, and use inf to forbid a state."
        )


def checked_cost(cost: ArrayLike) -> Floats:
    """A contiguous float32 or float64 array (H, W, K) whose values are all positive."""
    values = _cost_array(cost)
    _check_positive(values)
    return values


@kernel
def _sparse(cost: Floats) -> tuple[Ints, Bools, Floats]:
    height, width, orientations = cost.shape
    nodes, count, states = np.empty((height * width, 2), np.int32), 0, 0
    for y in range(height):
        for x in range(width):
            allowed = 0
            for k in range(orientations):
                allowed += cost[y, x, k] != np.inf
            nodes[count, 0], nodes[count, 1] = x, y
            count, states = count + (allowed > 0), states + allowed
    admissible, values = np.empty((count, orientations), np.bool_), np.empty(states + 1)
    state = np.uintp(0)
    for node in range(count):
        row = cost[nodes[node, 1], nodes[node, 0]]
        for k in range(orientations):
            admissible[node, k], values[state] = row[k] != np.inf, row[k]
            state += np.uintp(admissible[node, k])
    return nodes[:count], admissible, values[:states]


def _locate(name: str, state: Sequence[float], cost: Floats, nodes: Ints) -> tuple[int, int]:
    height, width, orientations = cost.shape
    values = np.asarray(state, np.float64)
    if values.shape != (3,) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be three finite numbers (x, y, angle), not {state!r}.")
    x, y, k = (int(v) for v in np.floor(values * (1, 1, orientations / (2 * np.pi)) + 0.5))
    if not (0 <= x < width and 0 <= y < height):
        raise ValueError(
            f"{name} ({x}, {y}) is outside the grid, which is {width} wide and {height} high. "
            "Points are (x, y) = (column, row)."
        )
    if np.isinf(cost[y, x, k % orientations]):
        raise ValueError(
            f"{name} is a forbidden state: cost[{y}, {x}, {k % orientations}] is inf. "
            "Move or turn it, or give that state a finite cost."
        )
    return int(np.argmax((nodes[:, 0] == x) & (nodes[:, 1] == y))), k % orientations


def open_problem(
    cost: ArrayLike, source: Sequence[float], target: Sequence[float], curvature_prior: object
) -> OpenProblem:
    """A pixel that is forbidden at every orientation is left out, and so becomes a wall."""
    dense = _cost_array(cost)
    nodes, admissible, values = _sparse(dense)
    if not values.min(initial=1) > 0:  # a sparse cost is mostly inf, which needs no check
        _check_positive(dense)
    prior = None
    if curvature_prior is not None:
        prior = checked_prior(curvature_prior, dense.shape)[nodes[:, 1], nodes[:, 0]][admissible]
    walls = np.zeros(len(nodes), np.uint8)
    domain = Domain((dense.shape[0], dense.shape[1]), nodes, admissible, walls, prior)
    start, end = _locate("source", source, dense, nodes), _locate("target", target, dense, nodes)
    return OpenProblem(domain, values, start, end)

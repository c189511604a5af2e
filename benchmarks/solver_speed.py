"""`minimal_path` against agd's own solver. It needs Python 3.12 and hfmpy, and no torch."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from benchmarks.report import publish, table
from benchmarks.timing import HEADER, Target, compared, interleaved
from tcrefine._types import Floats
from tcrefine.solver import minimal_path
from tcrefine.solver.agd_backend import agd_problem
from tcrefine.solver.dense import open_problem
from tcrefine.solver.graph import build_graph
from tcrefine.solver.march import march
from tcrefine.solver.models import DIRECTIONS, checked_model

State = tuple[int, int, int]
_ANGLES = np.arange(32) * np.pi / 16


def star() -> tuple[Floats, State, State]:
    """A band around r = 100 + 25 cos 5φ, with a slit of 7 pixels between target and source."""
    phi = np.linspace(0, 2 * np.pi, 20_000)
    curve = 140 + (100 + 25 * np.cos(5 * phi))[:, None] * np.stack([np.cos(phi), np.sin(phi)], 1)
    dx, dy = np.gradient(curve, axis=0).T
    y, x = np.mgrid[:280, :280]
    distance, nearest = KDTree(curve).query(np.stack([x, y], 2))
    aligned = np.cos(_ANGLES - np.arctan2(dy, dx)[nearest, None]) >= 0.5
    band = (distance <= 8) & ~((np.abs(y - 140) <= 3) & (x > 140))
    cost = np.where(band[..., None] & aligned, np.exp(3 * np.tanh(distance / 4))[..., None], np.inf)
    return cost, (264, 145, 9), (264, 135, 7)


def dense() -> tuple[Floats, State, State]:
    y, x = np.mgrid[:200, :200]
    cost = (1.5 + np.sin(x / 7) * np.cos(y / 5))[..., None] * (1 + 0.3 * np.cos(_ANGLES - 1))
    return cost, (10, 10, 4), (190, 190, 4)


def compare(
    name: str, model: str, cost: Floats, source: State, target: State, repeats: int
) -> list[list[str]]:
    penalty = checked_model(model, None)
    ends = [(x, y, _ANGLES[k]) for x, y, k in (source, target)]
    problem = open_problem(cost, *ends, None)
    graph = build_graph(problem.domain, penalty)
    states = [int(graph.state[node + 1, k]) for node, k in problem[2:]]
    # agd gets its arrays ready in its own layout, stops at the target, and exports only the path.
    theirs = agd_problem(cost, source, target, penalty)
    reference = theirs.Run()["values"][target]
    theirs.update({"exportValues": 0, "tips": theirs["stopWhenAllAccepted"]})
    reported: list[float] = []

    seconds = interleaved(
        [
            lambda _: reported.append(theirs.Run()["FMCPUTime"]),
            lambda _: minimal_path(cost, *ends, model=model),
            lambda _: march(graph, problem.cost, *states),
        ],
        repeats,
    )
    solution = march(graph, problem.cost, *states)
    gap, each = solution.energy / reference - 1, 1e9 * np.median(seconds[2]) / len(solution.order)
    if abs(gap) > 0.03:
        raise SystemExit(f"The energies differ by {gap:.1%}, so the times do not compare.")
    whole = f"{name}, `{model}`: agd's call / `minimal_path` (energies {gap:+.1%} apart)"
    rows = [compared(whole, seconds[0], seconds[1], Target(12 if name == "star" else 1.5))]
    if name == "star":
        alone = f"{name}, `{model}`: agd's own solve time / the march ({each:.0f} ns a state)"
        rows.append(compared(alone, np.array(reported[1:]), seconds[2], Target(2.5)))
    return rows


def main() -> None:
    runs = [partial(compare, "star", model, *star(), 31) for model in DIRECTIONS]
    runs += [partial(compare, "dense", model, *dense(), 3) for model in DIRECTIONS]
    publish("speed.md", "solver-speed", table(HEADER, [row for run in runs for row in run()]))


if __name__ == "__main__":
    main()

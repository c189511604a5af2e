"""Both solvers on random problems. It needs Python 3.12 and hfmpy, and no torch."""

import sys

import numpy as np
from scipy import ndimage

from benchmarks.report import publish, table
from tcrefine.geometry.band import BAND_SHARE, Priors, lay_out
from tcrefine.geometry.closed import Search, find_curve
from tcrefine.solver import minimal_path
from tcrefine.solver.models import checked_model

_SOLVERS, _PROBLEMS, _SHAPE = ("numba", "agd"), 8, (48, 64, 24)


def _open_energies(
    rng: np.random.Generator, model: str, prior: bool, obstacles: bool
) -> list[float]:
    cost = np.exp(25 * ndimage.gaussian_filter(rng.normal(size=_SHAPE), 3, mode="wrap"))
    for _ in range(3 * obstacles):
        y, x = rng.integers(8, 32), rng.integers(22, 36)
        cost[y : y + rng.integers(3, 9), x : x + rng.integers(3, 7)] = np.inf
    ends = [(x, rng.integers(14, 34), rng.uniform(-1, 1)) for x in (8, 56)]
    options = {"model": model, "turning_radius": rng.uniform(2, 5)}
    if prior:
        options["curvature_prior"] = rng.choice([1, 0]) * rng.uniform(
            -0.1, 0.1, (1, _SHAPE[1])
        ) + np.full(_SHAPE[:2], 0.03)
    return [minimal_path(cost, *ends, **options, solver=solver).energy for solver in _SOLVERS]


def _closed_energies(rng: np.random.Generator, model: str, prior: bool) -> list[float]:
    y, x = np.mgrid[-40:40, -40:40]
    mask = np.hypot(x, y) < 26 + 4 * np.cos(3 * np.arctan2(y, x) + rng.uniform(0, 6))
    band = lay_out(
        mask,
        Priors(
            24, 0.5, True, 6, BAND_SHARE, "euclidean", curvature_prior="estimate" if prior else None
        ),
    ).bands[0]
    x, y = band.corners.T
    cost = (0.2 + ndimage.gaussian_filter(mask - 0.5, 2)[y, x, None] ** 2 * 8) * rng.uniform(
        0.9, 1.1, (len(x), 24)
    )
    searches = [Search(checked_model(model, 2), solver) for solver in _SOLVERS]
    return [
        find_curve(band, cost[band.domain.admissible], s, differentiable=False).energy
        for s in searches
    ]


def main() -> None:
    rng, lines, agree = np.random.default_rng(0), [], True
    for model, prior in (
        ("rsf", False),
        ("dubins", False),
        ("elastica", False),
        ("elastica", True),
    ):
        energies = np.array(
            [
                [
                    _open_energies(rng, model, prior, False),
                    _open_energies(rng, model, prior, True),
                    _closed_energies(rng, model, prior),
                ]
                for _ in range(_PROBLEMS)
            ]
        )
        gaps = np.abs(energies[..., 0] / energies[..., 1] - 1).max(0)
        agree &= bool((gaps <= (0.001, 0.03, 0.03)).all())
        lines.append(
            [f"`{model}`" + " with a curvature prior" * prior, *(f"{gap:.4%}" for gap in gaps)]
        )
    header = ["largest gap in energy", "open (≤ 0.1%)", "with obstacles (≤ 3%)", "closed (≤ 3%)"]
    publish("results.md", "solvers", table(header, lines))
    sys.exit(not agree)


if __name__ == "__main__":
    main()

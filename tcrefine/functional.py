"""Geodesics as differentiable functions of a cost that you make yourself."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.geometry.band import Band, lay_out
from tcrefine.geometry.closed import OK
from tcrefine.geometry.landmarks import on_any_piece, warn_of_strays
from tcrefine.refiner.autograd import Solved, attach, needs_gradient, to_numpy
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.costs.nodes import harmonics
from tcrefine.refiner.curves import draw_curves
from tcrefine.refiner.finish import all_contours
from tcrefine.refiner.imaging.filters import at_corners
from tcrefine.refiner.options import CURVE_OPTIONS, checked_options, plain, takes_options
from tcrefine.refiner.surrogate import Gradient, check_gradient, with_surrogate
from tcrefine.solver.dense import checked_cost, open_problem
from tcrefine.solver.geodesic import DEFAULT_SOLVER, check_solver, solve_open
from tcrefine.solver.models import DEFAULT_MODEL, checked_model

__all__ = ["closed_geodesic", "path_energy"]


def _dense(cost: Tensor) -> Floats:
    if not isinstance(cost, Tensor) or not cost.is_floating_point():
        raise TypeError("cost must be a floating-point tensor (H, W, K).")
    return to_numpy(cost)


def _finite_states(band: Band, dense: Floats) -> tuple[Band, np.ndarray]:
    """Forbid the states of infinite cost, and give the others' places in the dense cost."""
    height, width, orientations = dense.shape
    x, y = np.clip(band.corners, 0, (width - 1, height - 1)).T.astype(np.int64)
    domain = band.domain
    finite = np.isfinite(dense[y, x])
    prior = domain.curvature_prior
    domain = domain._replace(
        admissible=domain.admissible & finite,
        curvature_prior=None if prior is None else prior[finite[domain.admissible]],
    )
    node, k = np.nonzero(domain.admissible)
    return band._replace(domain=domain), (y[node] * width + x[node]) * orientations + k


def _harmonic_terms(cost: Tensor) -> Tensor:
    """The nearest coefficients (1, 1, 5, H + 1, W + 1) of log ψ, as a learned score gives them."""
    finite = cost.isfinite()
    log_cost = cost.where(finite, cost.detach().where(finite, 1).amax()).log()
    projection = cost.new_tensor(np.linalg.pinv(harmonics(cost.shape[2])))
    return at_corners((log_cost @ projection).permute(2, 0, 1)[None])[None]


@takes_options(CURVE_OPTIONS)
def closed_geodesic(
    cost: Tensor, mask: Tensor, *, gradient: Gradient = "exact", **options: Any
) -> tuple[Tensor, Tensor]:
    """Redraw each piece and hole of a mask as the shortest closed curve under `cost`.

    Args:
        cost: (H, W, K) at angles 2πk/K; positive, and inf where forbidden. Every curve runs with
            positive shoelace area, a hole's too.
        mask: bool (H, W). It alone gives the skeletons, bands and sources.
        gradient: The soft mask's backward pass: its "exact" derivative, or the refiner's
            "surrogate", with which a loss on the mask can train the cost.
        **options: Those of `tcrefine.Options` that shape the geometry or the model.

    Returns:
        The soft mask (H, W) and the summed energy, both differentiable in `cost`. A piece that gets
        no curve keeps its pixels and adds no energy; unless it is a speck, a warning says why.
    """
    dense = checked_cost(_dense(cost))
    check_gradient(gradient)
    chosen = checked_options({"orientations": dense.shape[2], **options})
    if chosen.orientations != dense.shape[2]:
        raise ValueError(f"orientations is {chosen.orientations}, but cost has {dense.shape[2]}.")
    if chosen.distance == "image":
        raise ValueError("distance='image' needs an image. Use 'mask', or give a direction_field.")
    mask = torch.as_tensor(mask)
    if mask.dtype != torch.bool or mask.shape != cost.shape[:2]:
        raise ValueError(
            f"mask must be bool with the cost's shape {tuple(cost.shape[:2])}, but it is "
            f"{mask.dtype} with shape {tuple(mask.shape)}. Threshold or resize it."
        )
    priors, search = chosen.priors((dense.shape[0], dense.shape[1])), chosen.search(centred=True)
    search = replace(search, exact_mask=gradient == "exact")
    current = mask.cpu().numpy()
    for turn in range(chosen.rounds):
        layout = lay_out(current, priors)
        if turn == 0 and priors.landmarks is not None:
            warn_of_strays(on_any_piece(priors.landmarks, (band.piece for band in layout.bands)))
        found = [_finite_states(band, dense) for band in layout.bands]
        index = np.concatenate([np.zeros(0, np.int64), *(places for _, places in found)])
        values = cost.reshape(-1)[torch.as_tensor(index, device=cost.device)]
        drawn = draw_curves([layout._replace(bands=[band for band, _ in found])], values, search)
        current = (drawn.masks[0] > 0.5).cpu().numpy()
        if np.array_equal(current, layout.mask):
            break
    if failed := sorted({curve.status for curve in drawn.curves[0]} - {OK}):
        warnings.warn(
            f"Some pieces got no curve and keep their pixels: {', '.join(failed)}.", stacklevel=2
        )
    masks = drawn.masks[None]
    if not search.exact_mask:
        contours = all_contours(masks - 0.5, [layout], drawn.curves, 1)
        masks = with_surrogate(masks, masks, _harmonic_terms(cost), contours, Channels(1, False))
    return masks[0, 0], drawn.energies[0]


def path_energy(
    cost: Tensor,
    source: Sequence[float],
    target: Sequence[float],
    *,
    model: str = DEFAULT_MODEL,
    turning_radius: float | None = None,
    curvature_prior: Any = None,
    solver: str = DEFAULT_SOLVER,
) -> Tensor:
    """The energy of `tcrefine.solver.minimal_path`, differentiable in `cost` (H, W, K).

    With no path it is inf, and its gradient is zero.
    """
    penalty = checked_model(model, turning_radius, has_prior=curvature_prior is not None)
    check_solver(solver)
    dense = _dense(cost)
    problem = open_problem(dense, plain(source), plain(target), plain(curvature_prior))
    differentiable = needs_gradient(cost, solver)
    geodesic = solve_open(*problem, model=penalty, solver=solver)
    walk = geodesic.walk(differentiable=True) if geodesic and differentiable else None

    def pull_back(_: Floats, of_energy: Floats) -> Floats:
        gradient = np.zeros(dense.shape)
        if walk is not None:
            gradient[np.isfinite(dense)] = walk.gradient(of_energy[0])
        return gradient

    energy = np.array([geodesic.solution.energy if geodesic else math.inf])
    return attach(cost, Solved(np.zeros(0), energy, pull_back if differentiable else None))[1][0]

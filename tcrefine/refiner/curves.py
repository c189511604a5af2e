"""The pipeline that every entry point shares: layouts and costs in, masks and energies out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats, Ints
from tcrefine.geometry.band import Band, Layout
from tcrefine.geometry.closed import OK, Curve, Search, find_curve
from tcrefine.refiner.autograd import Solved, attach, needs_gradient, to_numpy
from tcrefine.refiner.threads import each


class Drawn(NamedTuple):
    """The curves of N masks."""

    masks: Tensor  # (N, H, W), the expected winding numbers
    energies: Tensor  # (N,), summed over the curves that are ok
    curves: list[list[Curve]]  # one for each band


class _Job(NamedTuple):
    mask: int
    band: Band
    cost: Floats


def _on_image(curve: Curve, band: Band, layout: Layout) -> tuple[Curve, Ints]:
    """Keep the changes that fall inside the image and spare its specks, and give their pixels."""
    height, width = layout.mask.shape
    x, y = curve.columns + band.piece.origin[0], curve.rows + band.piece.origin[1]
    kept = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height))
    kept = kept[~layout.specks[y[kept], x[kept]]]
    curve = replace(
        curve, rows=curve.rows[kept], columns=curve.columns[kept], change=curve.change[kept]
    )
    return curve, y[kept] * width + x[kept]


def _join(parts: list[np.ndarray], dtype: type = np.float64) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts])


def draw_curves(layouts: Sequence[Layout], cost: Tensor, search: Search) -> Drawn:
    """Solve every band of every layout. `cost` holds all their states, in that order."""
    differentiable = needs_gradient(cost, search.solver)
    bands = [(number, band) for number, layout in enumerate(layouts) for band in layout.bands]
    sizes = [np.count_nonzero(band.domain.admissible) for _, band in bands]
    if np.isnan(values := to_numpy(cost)).any():  # the march would never end
        raise ValueError(
            "The curve's cost is NaN, so training has diverged or float16 has overflowed. Lower "
            "the learning rate, or use bfloat16 or float32."
        )
    costs = np.split(values, np.cumsum(sizes, dtype=int))
    jobs = [_Job(*band, own) for band, own in zip(bands, costs, strict=False)]

    def solve(job: _Job) -> tuple[Curve, Ints]:
        curve = find_curve(job.band, job.cost, search, differentiable=differentiable)
        curve, pixels = _on_image(curve, job.band, layouts[job.mask])
        return curve, pixels + job.mask * layouts[0].mask.size

    results = each(solve, jobs)
    curves = [curve for curve, _ in results]
    signs = [-1.0 if job.band.piece.is_hole else 1.0 for job in jobs]
    owners = [job.mask for job in jobs]

    def pull_back(of_changes: Floats, of_energies: Floats) -> Floats:
        parts = np.split(of_changes, np.cumsum([len(c.change) for c in curves], dtype=int))

        def gradient(i: int) -> Floats:
            curve = curves[i]
            if curve.walk is None:
                return np.zeros(sizes[i])
            moved = (curve.rows, curve.columns, signs[i] * parts[i])
            of_winding = moved if search.exact_mask else None
            return curve.walk.gradient(of_energies[owners[i]], of_winding, centred=search.centred)

        return _join(each(gradient, range(len(curves))))

    totals, grouped = np.zeros(len(layouts)), [list[Curve]() for _ in layouts]
    for owner, curve in zip(owners, curves, strict=True):
        totals[owner] += curve.energy if curve.status == OK else 0
        grouped[owner].append(replace(curve, walk=None))
    changes = _join([sign * curve.change for sign, curve in zip(signs, curves, strict=True)])
    change, energies = attach(cost, Solved(changes, totals, pull_back if differentiable else None))
    if not search.exact_mask:
        change = change.detach()

    moved = torch.as_tensor(_join([pixels for _, pixels in results], np.intp), device=cost.device)
    before = torch.as_tensor(np.stack([layout.mask for layout in layouts]), device=cost.device)
    masks = (
        before.to(cost.dtype).view(-1).index_add_(0, moved, change).clamp(0, 1).view(before.shape)
    )
    return Drawn(masks, energies, grouped)

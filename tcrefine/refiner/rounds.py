"""Rounds of geometry, cost and curve, until the masks settle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.geometry.band import Layout, Priors, lay_out
from tcrefine.geometry.closed import OK, Curve, Search
from tcrefine.geometry.doubt import Doubt
from tcrefine.geometry.landmarks import on_any_piece, warn_of_strays
from tcrefine.geometry.pieces import largest_piece, paste
from tcrefine.geometry.source import farthest_point
from tcrefine.refiner.costs.nodes import Nodes, gather_batch
from tcrefine.refiner.curves import Drawn, draw_curves
from tcrefine.refiner.threads import each, each_on

_SETTLED = 0.002  # the share of a mask's area that may still move


@dataclass(frozen=True, eq=False)
class Task:
    """One binary mask to refine."""

    mask: Bools
    priors: Priors
    cost: Callable[[Bools, Nodes], Tensor]  # from the current mask and its bands' nodes
    # The paper's pipeline: the largest piece alone, whose first skeleton and source stay.
    single: bool = False
    doubt: Doubt | None = None
    image: Floats | None = None  # (H, W, channels), for `distance="image"`


def _prepare(task: Task) -> tuple[Task, Layout]:
    mask = largest_piece(task.mask) if task.single else task.mask
    layout = lay_out(mask, task.priors, doubt=task.doubt, image=task.image)
    if task.single and layout.bands and task.priors.skeleton is None:
        band = layout.bands[0]
        skeleton, source = paste(band.wall, band.piece, task.mask.shape), farthest_point(band)
        task = replace(task, priors=replace(task.priors, skeleton=skeleton, source=source))
        layout = layout._replace(bands=[band._replace(source=source)])
    return task, layout


def _one_round(
    tasks: list[Task], search: Search, like: Tensor
) -> tuple[list[Task], list[Layout], Drawn]:
    prepared = each(_prepare, tasks)
    tasks, layouts = [task for task, _ in prepared], [layout for _, layout in prepared]
    posed = [
        (t, layout)
        for t, layout in prepared
        if any(b.domain.admissible.any() for b in layout.bands)
    ]
    items = zip(posed, gather_batch([layout.bands for _, layout in posed], like), strict=True)

    def cost(item: tuple[tuple[Task, Layout], Nodes]) -> Tensor:
        (task, layout), nodes = item
        return task.cost(layout.mask, nodes)

    costs = torch.cat([like.new_zeros(0), *each_on(like.device, cost, items)])
    return tasks, layouts, draw_curves(layouts, costs, search)


def _failures(curves: list[Curve]) -> int:
    return sum(curve.status != OK for curve in curves)


def run_rounds(
    tasks: Sequence[Task], search: Search, rounds: int, like: Tensor
) -> tuple[list[Layout], Drawn]:
    """Refine each mask. Geometry carries no gradient, so only a mask's last round does.

    A mask stops once it settles, or keeps its previous round if more curves fail in a later one.
    """
    current, layouts, drawn = _one_round(list(tasks), search, like)
    if (landmarks := tasks[0].priors.landmarks) is not None:  # all of a call's tasks share them
        pieces = (band.piece for layout in layouts for band in layout.bands)
        warn_of_strays(on_any_piece(landmarks, pieces))
    active = list(range(len(tasks)))
    for _ in range(rounds - 1):
        masks = (drawn.masks > 0.5).cpu().numpy()
        active = [
            i for i in active
            if np.count_nonzero(masks[i] != layouts[i].mask) > _SETTLED * np.count_nonzero(masks[i])
        ]  # fmt: skip
        if not active:
            break
        _, new_layouts, new = _one_round(
            [replace(current[i], mask=masks[i]) for i in active], search, like
        )
        better = [
            j
            for j, i in enumerate(active)
            if _failures(new.curves[j]) <= _failures(drawn.curves[i])
        ]
        active = [active[j] for j in better]
        for i, j in zip(active, better, strict=True):
            layouts[i], drawn.curves[i] = new_layouts[j], new.curves[j]
        rows = (torch.tensor(active, dtype=torch.long, device=like.device),)
        drawn = Drawn(
            drawn.masks.index_put(rows, new.masks[better]),
            drawn.energies.index_put(rows, new.energies[better]),
            drawn.curves,
        )
    return layouts, drawn

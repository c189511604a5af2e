"""Choosing a trained model's options on held-out images."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from cachetools import cached
from tqdm import tqdm

from tcrefine._types import Array
from tcrefine.inference.finishing import finish
from tcrefine.inference.predicting import options_for
from tcrefine.refiner.options import MOST_TRUST
from tcrefine.refiner.outputs import hard_labels
from tcrefine.refiner.parts import length_scale
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.cases import Case, Method, affordable, mean_scores
from tcrefine.training.search import Axis, Race, Settings, along
from tcrefine.training.tidying import (
    Tidy,
    starts_for,
    tuned_tidy,
    tuned_watershed,
)

_MILDEST = {"trust": 0.0, "band_width": 1.5, "model": "rsf", "turning_radius": 1.0, "rounds": 1}
_FINER, _FINE_ENOUGH = 4, 512
_TRUSTS = along("trust", [0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 1.6, 2.5, 4.0, 8.0, MOST_TRUST])


class Tuned(NamedTuple):
    options: Settings  # the refiner's
    tidy: Tidy  # the best clean-up of the same logits
    helps: bool  # whether a searched curve beat that, and the watershed
    scores: dict[str, list[float]]  # on the images that were tuned on
    flooded: Tidy | None = None  # the best watershed of a learned score


def curve_labels(segmenter: TCSegmenter, options: Settings, case: Case) -> Array:
    return finish(segmenter, case.sight, options_for(segmenter, options)).labels


def network_labels(segmenter: TCSegmenter, case: Case) -> Array:
    """The network as it is: with no colour head, and no clean-up."""
    if case.sight.depth is not None:
        return Tidy().labels(segmenter, case)
    return hard_labels(case.sight.network, 0)[0].cpu().numpy()


def _mildest(tidy: Tidy, grid: int | None, *, tiles: bool) -> Settings:
    """A curve that only closes and checks the first outline.

    Where the logits are faint it would cut across its band, so a finer grid makes that band thin.
    """
    finer = grid if tiles or not grid else max(grid, min(_FINER * grid, _FINE_ENOUGH))
    return {**tidy._asdict(), **_MILDEST, "grid": finer}


def _search_space(scale: float, learned: bool, starts: list[Axis]) -> tuple[Settings, list[Axis]]:
    """Where the curve's own settings start, and every axis. Lengths are those on a grid of 128."""

    def curvature(model: str, radius: float) -> Settings:
        return {"model": model, "turning_radius": max(round(radius * scale, 2), 1.0)}

    widths = [max(round(width * scale, 2), 1.5) for width in (0.75, 1.5, 3, 7, 16, 28, 48)]
    curvatures = [curvature("rsf", 0), *(curvature("elastica", r) for r in (1.5, 3, 6, 12, 24, 48))]
    start = {
        **curvatures[3 if learned else 0],
        "band_width": widths[3 if learned else 2],
        "rounds": 1,
        "trust": 1.0,
    }
    axes = [
        along("band_width", widths),
        curvatures,
        *starts,
        along("rounds", [1, 2, 4]),
    ]
    return start, [_TRUSTS] * learned + axes


@torch.no_grad()
def tuned(
    segmenter: TCSegmenter, cases: Sequence[Case], *, search: bool, keep: bool = False
) -> Tuned:
    """The best options. Without a `search`, or if it finds nothing better, the mildest.

    Those only close the tidied outline or the flooded one, so the model loses to neither.
    With `keep`, the model's present options stay unless they are beaten.
    """
    if not cases:
        raise ValueError("There is nothing to tune on: no held-out slice is labelled. Add one.")
    learned, tiles = bool(segmenter.refiner.features), cases[0].sight.tile is not None
    grid = segmenter.refiner.options.score_grid or segmenter.grid if learned else None
    tidy = tuned_tidy(segmenter, cases)
    flooded = tuned_watershed(segmenter, cases, tidy) if search and learned else None
    starts = {"tidied": tidy} | ({"watershed": flooded} if flooded else {})
    methods: dict[str, Method] = {"network": partial(network_labels, segmenter)}
    methods |= {name: partial(start.labels, segmenter) for name, start in starts.items()}
    scores = {name: mean_scores(method, cases).tolist() for name, method in methods.items()}
    strongest = max(starts, key=lambda name: sum(scores[name]))
    options, helps = _mildest(starts[strongest], grid, tiles=tiles), False

    with tqdm(desc="Tuning", unit=" curves", leave=False, disable=None) as bar:

        @cached({}, lambda settings, number: (*sorted(settings.items()), number))
        def scored(settings: Settings, number: int) -> tuple[float, float]:
            bar.update()
            return cases[number].scores(curve_labels(segmenter, settings, cases[number]))

        def merit(settings: Settings, number: int) -> float:
            return sum(scored(settings, number))

        if search:
            race, shape = (
                Race(merit, len(affordable(cases))),
                (grid, grid) if grid else cases[0].labels.shape,
            )
            own, axes = _search_space(
                length_scale((shape[0], shape[1])) / (4 if tiles else 1), learned, starts_for(cases)
            )
            trials = [
                start._asdict() | own | {"grid": grid, "min_piece": 0.0}
                for start in starts.values()
            ]
            best = race.climb(race.best(*trials), axes)
            whole = Race(merit, len(cases))
            helps = sum(whole.merits(best)) / len(cases) > sum(scores[strongest])
            options = best if helps else whole.best(options, best)
        if keep:
            present = options_for(segmenter, {})
            options = Race(merit, len(cases)).best(
                {k: getattr(present, k) for k in options}, options
            )
        scores["curve"] = np.mean([scored(options, n) for n in range(len(cases))], 0).tolist()
    return Tuned(options | {"score_grid": grid}, tidy, helps, scores, flooded)


def summary(found: Tuned, *, instances: bool, searched: bool) -> str:
    lines = [f"{'On val':12}" + ("AP 0.5 AP 0.5-0.9" if instances else "Dice   boundary F")]
    lines += [
        f"  {name:10}{first:.3f}  {second:.3f}" for name, (first, second) in found.scores.items()
    ]
    if searched and not found.helps:
        lines.append(
            "No curve beat the best finish without one, so the curve adds no accuracy here."
        )
    return "\n".join([*lines, "Stored " + ", ".join(f"{k}={v}" for k, v in found.options.items())])

"""Choosing a trained model's options on `val`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from tcrefine._types import Array
from tcrefine.experiments.cases import Case, Method, merits
from tcrefine.experiments.search import Settings, along, climb
from tcrefine.experiments.tidying import Tidy, tuned_tidy
from tcrefine.layer.outputs import hard_labels
from tcrefine.layer.parts import length_scale
from tcrefine.layer.segmenter import TCSegmenter

_MILDEST = {"trust": 0.0, "band_width": 1.5, "model": "rsf", "turning_radius": 1.0, "rounds": 1}
_FINER, _FINE_ENOUGH = 4, 512


class Tuned(NamedTuple):
    options: Settings  # the refiner's
    tidy: Tidy  # the best clean-up of the same logits
    helps: bool  # whether a learned curve beat that
    scores: dict[str, list[float]]  # Dice and boundary F on `val`


def curve_labels(segmenter: TCSegmenter, options: Settings, case: Case) -> Array:
    return hard_labels(case.refined(segmenter, **options).mask)[0].numpy()


def corrected(segmenter: TCSegmenter, case: Case) -> Case:
    """The case with the logits that curves are drawn on."""
    if segmenter.refiner.correction is None:
        return case
    return replace(case, logits=case.refined(segmenter, curves=False).logits)


def _mildest(tidy: Tidy, grid: int | None) -> Settings:
    """A curve that only closes and checks the tidied outline.

    Where the logits are faint it would cut across its band, so a finer grid makes that band thin.
    """
    finer = grid and max(grid, min(_FINER * grid, _FINE_ENOUGH))
    return {**tidy._asdict(), **_MILDEST, "grid": finer}


def _search_space(tidy: Tidy, scale: float) -> tuple[Settings, list[list[Settings]]]:
    def curvature(model: str, radius: float) -> Settings:
        return {"model": model, "turning_radius": max(round(radius * scale, 2), 1.0)}

    widths = [max(round(width * scale, 2), 1.5) for width in (1.5, 3, 7, 16, 28)]
    start = {**tidy._asdict(), **curvature("elastica", 6), "trust": 1.0, "rounds": 2}
    start["band_width"] = widths[3]
    return start, [
        along("trust", [0.15, 0.3, 0.6, 1.0, 1.6]),
        [curvature("rsf", 1), *(curvature("elastica", r) for r in (1.5, 3, 6, 12, 24))],
        along("band_width", widths),
        along("threshold", [tidy.threshold, 0.1, 0.3, 0.5, 0.7, 0.9]),
        along("min_piece", [tidy.min_piece, 0.02, 1.0]),
        along("rounds", [1, 2, 4]),
    ]


@torch.no_grad()
def tune(segmenter: TCSegmenter, cases: Sequence[Case], *, learned: bool) -> Tuned:
    """The best options; or the mildest, unless a `learned` score beats the tidied network."""
    own = [corrected(segmenter, case) for case in cases]
    tidy = tuned_tidy(own)

    def means(method: Method, on: Sequence[Case] = cases) -> list[float]:
        return np.mean([case.quick_scores(method(case)) for case in on], axis=0).tolist()

    scores = {
        "network": means(lambda case: Tidy().labels(case.logits)),
        "tidied": means(lambda case: tidy.labels(case.logits), own),
    }
    options, helps = _mildest(tidy, segmenter.grid), False
    if learned:
        grid = (segmenter.grid,) * 2 if segmenter.grid else cases[0].image.shape[2:]
        with tqdm(desc="Tuning", unit=" settings", leave=False, disable=None) as bar:

            def merit(settings: Settings) -> float:
                bar.update()
                return float(merits(partial(curve_labels, segmenter, settings), cases).mean())

            best, reached = climb(merit, *_search_space(tidy, length_scale((grid[0], grid[1]))))
        if helps := reached > sum(scores["tidied"]):
            options = {**best, "grid": segmenter.grid}  # whose pixels the lengths count in
    scores["curve"] = means(partial(curve_labels, segmenter, options))
    return Tuned(options, tidy, helps, scores)

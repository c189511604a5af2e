"""Choosing a model's options on held-out images. Its present ones stay unless clearly beaten."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tcrefine.evaluation import UNPROCESSED, Case, affordable, mean_scores
from tcrefine.refiner.options import MOST_TRUST
from tcrefine.refiner.parts import length_scale
from tcrefine.training.search import Axis, CoordinateSearch, Settings, along

# Every arm of an ablation searches these same values. Each list runs on to where it means no more.
_THRESHOLDS = along(
    "threshold",
    [0.001, 0.01, 0.03, 0.07, 0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 0.93, 0.95, 0.97, 0.99, 0.999],
)
_RELATIVE_EVIDENCE = along("relative_evidence", [0.0, 0.3, 0.5, 0.7, 0.85, 1.0])
_SMOOTHINGS = along("smoothing", [0.0, 0.004, 0.008, 0.016, 0.028, 0.04, 0.06])
_EVIDENCE = along("evidence", [0.0, 0.5, 0.65, 0.75, 0.85, 0.92, 0.97])
_AREAS = along("min_piece", [0.0, 0.02])
_SEEDS = along("seed_level", [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
_REACHES = along("flood", [0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4])
_BLURS = along("flood_blur", [0.0, 0.004, 0.008, 0.016, 0.028, 0.04])
_TRUSTS = along("trust", [0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 1.6, 2.5, 4.0, 8.0, MOST_TRUST])
_WIDTHS, _RADII = (0.75, 1.5, 3, 7, 16, 28, 48), (1.5, 3, 6, 12, 24, 48)  # on a grid of 128
_MILDEST = {"trust": 0.0, "band_width": 1.5, "model": "rsf", "turning_radius": 1.0, "rounds": 1}
_FINER, _FINE_ENOUGH = 4, 512
_HARM, _RUIN = 0.02, 0.2  # of the two main scores' sum

# What does well on all the public sets.
_POSTPROCESSING = {"evidence": 0.75, "relative_evidence": 0.7, "smoothing": 0.008}
_IN_TILES = {"evidence": 0.65, "seed_level": 0.6}  # objects are not measured against each other
_FLOOD = {"flood": 0.05, "flood_blur": 0.008}
_WIDTH, _RADIUS = 16, 6


class Tuned(NamedTuple):
    """As `tuning.json` holds it."""

    options: Settings  # the refiner's
    tidy: Settings  # the post-processing of the same logits, tuned alike
    helps: bool  # whether the curve beat that, and the watershed
    scores: dict[str, list[float]]  # on the images that were tuned on
    flooded: Settings | None = None  # the watershed of a learned score
    estimate: dict[str, Any] | None = None  # of the score on new images


def default_postprocessing(*, tiles: bool) -> Settings:
    return UNPROCESSED | (_IN_TILES if tiles else _POSTPROCESSING)


def _scale(shape: tuple[int, ...], *, tiles: bool) -> float:
    return length_scale((shape[0], shape[1])) / (4 if tiles else 1)


def _band(width: float, scale: float) -> Settings:
    return {"band_width": max(round(width * scale, 2), 1.5)}


def _curvature(radius: float, scale: float) -> Settings:
    radius, model = max(round(radius * scale, 2), 1.0), "elastica" if radius else "rsf"
    return {"model": model, "turning_radius": radius}


def default_options(side: int, *, tiles: bool) -> Settings:
    """For a learned score that was trained on views of this side."""
    scale = _scale((side, side), tiles=tiles)
    curve = {**_band(_WIDTH, scale), **_curvature(_RADIUS, scale), "rounds": 1}
    return default_postprocessing(tiles=tiles) | curve


def mildest(start: Settings, grid: int | None, *, tiles: bool) -> Settings:
    """A curve that only closes and checks the first outline.

    Where the logits are faint it would cut across its band, so a finer grid makes that band thin.
    """
    finer = grid if tiles or not grid else max(grid, min(_FINER * grid, _FINE_ENOUGH))
    return {**start, **_MILDEST, "grid": finer, "score_grid": grid}


def _search(cases: Sequence[Case], *, curves: bool) -> CoordinateSearch:
    return CoordinateSearch(
        lambda settings, n: sum(cases[n].scores_with(settings, curves=curves)),
        len(cases),
        [case.subject for case in cases],
    )


def tuned_postprocessing(cases: Sequence[Case], start: Settings) -> Settings:
    """Evidence is tried before area, which so counts only where it adds to that."""
    maps, search = cases[0].maps, _search(cases, curves=False)
    seeds = [] if maps.depth is None else [_SEEDS]
    areas = [] if maps.tile else [_AREAS]  # a share of the area means nothing among many objects
    axes = [_THRESHOLDS, *seeds, _RELATIVE_EVIDENCE, _EVIDENCE, *areas, _SMOOTHINGS]
    return search.climb(search.best(start, UNPROCESSED), axes, 1)


def tuned_watershed(cases: Sequence[Case], start: Settings) -> Settings:
    """The learned score, flooded from markers within and without the post-processed outline."""
    scale = 0.5 if cases[0].maps.tile else 1
    first = start | {name: value * scale for name, value in _FLOOD.items()}
    return _search(affordable(cases), curves=False).climb(first, [_REACHES, _BLURS])


def _curve_axes(case: Case, grid: int | None) -> list[Axis]:
    scale = _scale((grid, grid) if grid else case.labels.shape, tiles=case.maps.tile is not None)
    axes: list[Axis] = [
        [_band(width, scale) for width in _WIDTHS],
        [_curvature(radius, scale) for radius in (0, *_RADII)],
    ]
    return [_TRUSTS, *axes] if case.pipeline.refiner.features else axes


def _mean(cases: Sequence[Case], settings: Settings, *, curves: bool) -> list[float]:
    return list(np.mean([case.scores_with(settings, curves=curves) for case in cases], 0).tolist())


def present_options(case: Case) -> Settings:
    """Those of its model that tuning may change."""
    options = case.pipeline.options()
    return {
        name: getattr(options, name) for name in (*UNPROCESSED, *_MILDEST, "grid", "score_grid")
    }


def tuned(cases: Sequence[Case], *, search: bool) -> Tuned:
    """The options for the cases' model. Without a `search`, only its post-processing changes."""
    present, tiles = present_options(cases[0]), cases[0].maps.tile is not None
    learned = bool(cases[0].pipeline.refiner.features)
    grid = present["score_grid"] or present["grid"] if learned else None
    first = {name: present[name] for name in UNPROCESSED} | {"flood": 0.0, "flood_blur": 0.0}
    # Rules that suit a sure network wipe out a faint one's masks, which even one image shows.
    ruled, plain = (sum(_mean(cases, own, curves=False)) for own in (first, UNPROCESSED))
    if ruled < plain - _RUIN:
        present, first = present | UNPROCESSED, UNPROCESSED
    starts = {"tidied": tuned_postprocessing(cases, first)}
    if search and learned:
        starts["watershed"] = tuned_watershed(cases, starts["tidied"])
    scores = {"network": mean_scores(Case.network_labels, cases)}
    scores |= {name: _mean(cases, start, curves=False) for name, start in starts.items()}
    strongest = max(starts, key=lambda name: sum(scores[name]))

    on_all = _search(cases, curves=True)
    options = on_all.best(present, present | starts["tidied"])
    if search:
        on_some = _search(affordable(cases), curves=True)
        options = on_all.best(options, on_some.climb(options, _curve_axes(cases[0], grid)))
    options = on_all.best(options, mildest(starts[strongest], grid, tiles=tiles))
    # In tiles a finer grid is dear, so it is tried only where the coarse curve has done harm.
    if tiles and np.mean(on_all.merits(options)) < sum(scores[strongest]) - _HARM:
        options = on_all.best(options, mildest(starts[strongest], grid, tiles=False))
    scores["curve"] = _mean(cases, options, curves=True)
    helps = bool(options["trust"]) and sum(scores["curve"]) > sum(scores[strongest])
    return Tuned(options, starts["tidied"], helps, scores, starts.get("watershed"))

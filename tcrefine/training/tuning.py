"""Choosing a trained model's options on held-out images."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from cachetools import cached
from tqdm import tqdm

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
_AREAS = along("min_piece", [0.0, 0.02, 1.0])
_SEEDS = along("seed_level", [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
_REACHES = along("flood", [0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4])
_BLURS = along("flood_blur", [0.0, 0.004, 0.008, 0.016, 0.028, 0.04])
_TRUSTS = along("trust", [0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 1.6, 2.5, 4.0, 8.0, MOST_TRUST])
_MILDEST = {"trust": 0.0, "band_width": 1.5, "model": "rsf", "turning_radius": 1.0, "rounds": 1}
_FINER, _FINE_ENOUGH = 4, 512
_HARM = 0.02  # of the two main scores' sum


class Tuned(NamedTuple):
    """As `tuning.json` holds it."""

    options: Settings  # the refiner's
    tidy: Settings  # the best post-processing of the same logits
    helps: bool  # whether a searched curve beat that, and the watershed
    scores: dict[str, list[float]]  # on the images that were tuned on
    flooded: Settings | None = None  # the best watershed of a learned score


def _without_curves(cases: Sequence[Case]) -> CoordinateSearch:
    return CoordinateSearch(lambda s, n: cases[n].merit(cases[n].post_processed(**s)), len(cases))


def tuned_postprocessing(cases: Sequence[Case]) -> Settings:
    """Evidence is tried before area, which so counts only where it adds to that."""
    maps, search = cases[0].maps, _without_curves(cases)
    seeds = [] if maps.depth is None else [_SEEDS]
    areas = [] if maps.tile else [_AREAS]  # a share of the area means nothing among many objects
    axes = [_THRESHOLDS, *seeds, _RELATIVE_EVIDENCE, _EVIDENCE, *areas, _SMOOTHINGS]
    best = search.climb(search.climb(UNPROCESSED, axes, 2), axes)
    # With no empty image to go by, faint specks still go, as far as that costs nothing.
    wary = best | {"evidence": max(best["evidence"], 0.65)}
    return wary if search.lead(wary, best) >= 0 else best


def _chosen_anew(cases: Sequence[Case]) -> list[Axis]:
    """What a watershed or a curve searches again. In tiles they see too few cases for that."""
    return [] if cases[0].maps.tile else [_THRESHOLDS, _RELATIVE_EVIDENCE]


def tuned_watershed(cases: Sequence[Case], start: Settings) -> Settings:
    """The learned score, flooded from markers within and without the post-processed outline."""
    axes = [_REACHES, _BLURS, *_chosen_anew(cases), _REACHES]
    first = start | {"flood": 0.025, "flood_blur": 0.004}
    return _without_curves(affordable(cases)).climb(first, axes)


def _mildest(start: Settings, grid: int | None, *, tiles: bool) -> Settings:
    """A curve that only closes and checks the first outline.

    Where the logits are faint it would cut across its band, so a finer grid makes that band thin.
    """
    finer = grid if tiles or not grid else max(grid, min(_FINER * grid, _FINE_ENOUGH))
    return {**start, **_MILDEST, "grid": finer}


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
    axes = [along("band_width", widths), curvatures, *starts, along("rounds", [1, 2, 4])]
    return start, [_TRUSTS, *axes] if learned else axes


def tuned(cases: Sequence[Case], *, search: bool, keep: bool = False) -> Tuned:
    """The best options for the cases' model. Without a `search`, the mildest curve.

    That only closes the post-processed outline or the watershed's, and it is also kept if the
    search finds nothing better. With `keep`, the model's present options stay unless beaten.
    """
    if not cases:
        raise ValueError("There is nothing to tune on: no held-out slice is labelled. Add one.")
    pipeline, tiles = cases[0].pipeline, cases[0].maps.tile is not None
    learned = bool(pipeline.refiner.features)
    grid = pipeline.refiner.options.score_grid or pipeline.grid if learned else None
    starts = {"tidied": tuned_postprocessing(cases)}
    if search and learned:
        starts["watershed"] = tuned_watershed(cases, starts["tidied"])
    scores = {"network": mean_scores(Case.network_labels, cases)}
    for name, start in starts.items():
        scores[name] = mean_scores(partial(Case.post_processed, **start), cases)
    strongest = max(starts, key=lambda name: sum(scores[name]))
    options, helps = _mildest(starts[strongest], grid, tiles=tiles), False

    with tqdm(desc="Tuning", unit=" curves", leave=False, disable=None) as bar:

        @cached({}, lambda settings, number: (*sorted(settings.items()), number))
        def merit(settings: Settings, number: int) -> float:
            bar.update()
            return cases[number].merit(cases[number].with_curves(**settings))

        on_all, on_some = (CoordinateSearch(merit, len(c)) for c in (cases, affordable(cases)))
        if search:
            height, width = (grid, grid) if grid else cases[0].labels.shape
            scale = length_scale((height, width)) / (4 if tiles else 1)
            own, axes = _search_space(scale, learned, _chosen_anew(cases))
            trials = [start | own | {"grid": grid, "min_piece": 0.0} for start in starts.values()]
            best = on_some.climb(on_some.best(*trials), axes)
            helps = float(np.mean(on_all.merits(best))) > sum(scores[strongest])
            options = best if helps else on_all.best(options, best)
        # In tiles a finer grid is dear, so it is tried only where the coarse curve has done harm.
        if tiles and not helps and np.mean(on_all.merits(options)) < sum(scores[strongest]) - _HARM:
            options = on_all.best(options, _mildest(starts[strongest], grid, tiles=False))
        if keep:
            present = pipeline.options()
            options = on_all.best({name: getattr(present, name) for name in options}, options)
    scores["curve"] = mean_scores(partial(Case.with_curves, **options), cases)
    options |= {"score_grid": grid}
    return Tuned(options, starts["tidied"], helps, scores, starts.get("watershed"))


def summary(found: Tuned, *, instances: bool, searched: bool) -> str:
    lines = [f"{'On val':12}" + ("AP 0.5 AP 0.5-0.9" if instances else "Dice   boundary F")]
    lines += [
        f"  {name:10}{first:.3f}  {second:.3f}" for name, (first, second) in found.scores.items()
    ]
    if searched and not found.helps:
        lines.append("No curve beat the best post-processing, so the curve adds no accuracy here.")
    return "\n".join([*lines, "Stored " + ", ".join(f"{k}={v}" for k, v in found.options.items())])

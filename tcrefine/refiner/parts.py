"""The interchangeable parts of a refinement, and the geometry that suits each score."""

import math
from dataclasses import dataclass, replace
from typing import Any

from tcrefine.geometry.band import BAND_SHARE, Priors
from tcrefine.geometry.closed import Search
from tcrefine.refiner.correction.head import Head
from tcrefine.refiner.correction.sizes import Corrector
from tcrefine.refiner.costs.interface import Score
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.costs.paper import PaperScore
from tcrefine.refiner.options import NO_POSTPROCESSING, Options

LEARNED_DEFAULTS = {"model": "elastica", "rounds": 2}
# In training mode a learned score's curve is a cheap one, on the logits as they are.
TRAINING_OPTIONS: dict[str, Any] = NO_POSTPROCESSING | {
    "model": "rsf", "turning_radius": None, "curvature_prior": None, "rounds": 1, "trust": 1.0,
}  # fmt: skip
_TRAINING_SIDES = (64, 128)  # the least and the most that its grid is reduced to
# A learned score's lengths, in pixels on a grid of this side. They grow with the grid.
_SIDE, _BAND, _TURNING_RADIUS, _TRIM = 128, 16.0, 6.0, 3.0
_LARGEST_SCALE = 2.0
# A trained head leaves the curve little to move, and a narrower band is faster.
_BAND_SHARE_WITH_HEAD = 0.018


def length_scale(shape: tuple[int, int]) -> float:
    """What a learned score's lengths are multiplied by, on a grid of this shape."""
    return min(math.sqrt(shape[0] * shape[1]) / _SIDE, _LARGEST_SCALE)


def learned_band(shape: tuple[int, int]) -> float:
    """How far a learned score's curve may move each way, in the pixels of this grid."""
    return _BAND * length_scale(shape)


def _training_grid(grid: tuple[int, int]) -> tuple[int, int]:
    """Half of it, which is the score's own resolution, within bounds."""
    side, (least, most) = math.sqrt(grid[0] * grid[1]), _TRAINING_SIDES
    factor = min(min(max(side / 2, least), most) / side, 1)
    return max(round(grid[0] * factor), 1), max(round(grid[1] * factor), 1)


@dataclass(frozen=True, eq=False)
class Parts:
    """What one call of a refiner is made of."""

    correction: Corrector | None
    score: Score
    priors: Priors
    search: Search
    grid: tuple[int, int]  # of the first outline and the score
    curve_grid: tuple[int, int]  # the same, or in training mode a coarser one
    single: bool = False  # the paper's pipeline: one piece, whose pixels no logit settles
    doubt_faint: bool = False
    skips_noise: bool = False  # whether a speckled mask gets no curves


def choose_parts(
    correction: Corrector | None,
    score: Score,
    options: Options,
    shape: tuple[int, int],
    *,
    exact: bool,
    training: bool,
) -> Parts:
    """The parts for an image of `shape`, from a refiner's own two and the call's options."""
    grid = shape if options.grid is None else (options.grid, options.grid)
    has_head = isinstance(correction, Head)
    priors = options.priors(shape, _BAND_SHARE_WITH_HEAD if has_head else BAND_SHARE)
    search, curve_grid = options.search(), grid
    if options.preset == "paper":
        paper = PaperScore(options.colour_model)
        return Parts(None, paper, priors.resized(shape, grid), search, grid, grid, single=True)
    if isinstance(score, LearnedScore):
        curve_grid = _training_grid(grid) if training else grid
        shrink = curve_grid[0] / grid[0]
        width = (options.band_width or learned_band(grid)) * shrink
        # Trimmed by a wide band's width, the skeleton would leave thin limbs to be cut off.
        priors = replace(priors, band_width=width, trim=_TRIM * shrink)
        if options.model == LEARNED_DEFAULTS["model"] and options.turning_radius is None:
            radius = max(_TURNING_RADIUS * length_scale(grid) * shrink, 1)
            search = replace(options, turning_radius=radius).search()
        search = replace(search, free_source=True)
    priors, search = priors.resized(shape, curve_grid), replace(search, exact_mask=exact)
    return Parts(
        correction,
        score,
        priors,
        search,
        grid,
        curve_grid,
        doubt_faint=has_head,
        skips_noise=training,
    )

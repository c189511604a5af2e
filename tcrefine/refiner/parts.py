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
from tcrefine.refiner.options import Options

LEARNED_DEFAULTS = {"model": "elastica", "rounds": 2}
# Training draws a cheaper curve, on the logits as they are, whatever was tuned for inference.
TRAINING_OPTIONS: dict[str, Any] = {
    "model": "rsf", "turning_radius": None, "curvature_prior": None, "rounds": 1,
    "threshold": 0.5, "smoothing": 0.0, "trust": 1.0,
    "evidence": 0.0, "relative_evidence": 0.0, "flood": 0.0,
}  # fmt: skip
# A learned score's lengths, in pixels on a grid of this side. They grow with the grid.
_SIDE, _BAND, _TURNING_RADIUS, _TRIM = 128, 16.0, 6.0, 3.0
_LARGEST_SCALE = 2.0
# A trained head leaves the curve little to move, and a narrower band is faster.
_BAND_SHARE_WITH_HEAD = 0.018


def length_scale(shape: tuple[int, int]) -> float:
    """What a learned score's lengths are multiplied by, on a grid of this shape."""
    return min(math.sqrt(shape[0] * shape[1]) / _SIDE, _LARGEST_SCALE)


@dataclass(frozen=True, eq=False)
class Parts:
    """What one call of a refiner is made of."""

    correction: Corrector | None
    score: Score
    priors: Priors
    search: Search
    grid: tuple[int, int]  # the curves are drawn on this
    single: bool = False  # the paper's pipeline: one piece, whose pixels no logit settles
    doubt_faint: bool = False


def choose_parts(
    correction: Corrector | None, score: Score, options: Options, shape: tuple[int, int]
) -> Parts:
    """The parts for an image of `shape`, from a refiner's own two and the call's options."""
    grid = shape if options.grid is None else (options.grid, options.grid)
    has_head = isinstance(correction, Head)
    share = _BAND_SHARE_WITH_HEAD if has_head else BAND_SHARE
    priors, search = options.priors(shape, share).resized(shape, grid), options.search()
    if options.preset == "paper":
        return Parts(None, PaperScore(options.colour_model), priors, search, grid, single=True)
    if isinstance(score, LearnedScore):
        scale = length_scale(grid)
        # Trimmed by a wide band's width, the skeleton would leave thin limbs to be cut off.
        priors = replace(priors, band_width=options.band_width or _BAND * scale, trim=_TRIM)
        if options.model == LEARNED_DEFAULTS["model"] and options.turning_radius is None:
            search = replace(options, turning_radius=max(_TURNING_RADIUS * scale, 1)).search()
        search = replace(search, free_source=True)
    return Parts(correction, score, priors, search, grid, doubt_faint=has_head)

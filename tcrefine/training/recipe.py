"""The learning rates, the schedule and the first options that `train` and `ablate` give a model."""

from collections.abc import Mapping
from typing import Any

from tcrefine.data.plan import Plan
from tcrefine.refiner.correction.head import Head
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.job import Job
from tcrefine.training.search import Settings
from tcrefine.training.tuning import default_options, mildest

_FINE_TUNING = 0.2  # times the network's rates
_RECIPE = {
    "encoder_rate": 5e-4, "network_rate": 4e-3, "refiner_rate": 6e-3, "gradient_clip": 2.0,
    "bend": 0.05,
}  # fmt: skip
# A decoder on kept views takes a fifth of the time that the score does, and needs more steps.
_OVER_FROZEN = {"network_rate": 8e-3, "score_from": 0.72, "muon": True}
_IN_3D = {"network_rate": 6e-3, "score_from": 0.75, "dice_over": "batch", "muon": True}
# For tiles, whose objects are small; and for the matched control, whose few layers cannot undo a
# large bend, and would learn to blur the logits.
_SMALL_BEND = 0.012


def recipe_for(
    job: Job, training: Mapping[str, Any], segmenter: TCSegmenter, *, is_fold: bool
) -> dict[str, Any]:
    """The module's arguments. A fold's model saves the time of drawing curves."""
    own = _IN_3D if job.plan.preparation.depth else _OVER_FROZEN if job.plan.is_frozen else {}
    recipe = {**_RECIPE, **own, **training}
    recipe |= job.kept.get("recipe", {})
    if is_fold and recipe.get("likelihood_weight") != 0:
        recipe["curves_from"] = 1.0
    if job.plan.style.tile or recipe["objective"] == "matched":
        recipe["bend"] = _SMALL_BEND
    if job.start is not None:
        recipe |= {name: recipe[name] * _FINE_TUNING for name in ("encoder_rate", "network_rate")}
    if recipe["objective"] == "network" and isinstance(segmenter.refiner.correction, Head):
        recipe |= {"objective": "pixel", "likelihood_weight": 0.0}  # the control has it too
    return recipe


def first_options(plan: Plan, training: Mapping[str, Any], segmenter: TCSegmenter) -> Settings:
    """What a trained model has before it is tuned.

    Curves only close its outlines if it has no trained score, or if it sees in 3D: a score that
    reads one slice knows less than such a network.
    """
    grid, tiles = segmenter.grid, plan.style.tile is not None
    options = default_options(grid or plan.size, tiles=tiles)
    if training["objective"] == "curve" and not plan.preparation.depth:
        return options | {"score_grid": grid}
    return mildest(options, grid, tiles=tiles and not plan.preparation.depth)

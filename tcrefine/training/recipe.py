"""The learning rates and the schedule that `train` and `ablate` give the Lightning module."""

from collections.abc import Mapping
from typing import Any

from tcrefine.refiner.correction.head import Head
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.job import Job

_FINE_TUNING = 0.2  # times the network's rates
_RECIPE = {
    "encoder_rate": 5e-4, "network_rate": 4e-3, "refiner_rate": 6e-3, "gradient_clip": 2.0,
    "bend": 0.05,
}  # fmt: skip
# A decoder on kept views takes a fifth of the time that the score does, and needs more steps.
_OVER_FROZEN = {"network_rate": 6e-3, "score_from": 0.75}
# For tiles, whose objects are small; and for the matched control, whose few layers cannot undo a
# large bend, and would learn to blur the logits.
_SMALL_BEND = 0.012


def recipe_for(job: Job, training: Mapping[str, Any], segmenter: TCSegmenter) -> dict[str, Any]:
    """The module's arguments."""
    recipe = {**_RECIPE, **(_OVER_FROZEN if job.plan.is_frozen else {}), **training}
    if job.plan.style.tile or recipe["objective"] == "matched":
        recipe["bend"] = _SMALL_BEND
    if job.start is not None:
        recipe |= {name: recipe[name] * _FINE_TUNING for name in ("encoder_rate", "network_rate")}
    if recipe["objective"] == "network" and isinstance(segmenter.refiner.correction, Head):
        recipe |= {"objective": "pixel", "likelihood_weight": 0.0}  # the control has it too
    return recipe

"""Redrawing a given mask with a trained model's score."""

from typing import Any

from tcrefine._types import Array
from tcrefine.geometry.contours import Contour
from tcrefine.inference.maps import maps_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.slices import Slices
from tcrefine.inference.solving import solve, solve_each_object
from tcrefine.refiner.options import NO_POSTPROCESSING
from tcrefine.refining.labels import FEW_CLASSES, Classes, hard_logits

# What was tuned on the network's own logits does not suit a mask; the score's watershed does.
_AS_GIVEN = {name: value for name, value in NO_POSTPROCESSING.items() if "flood" not in name}


def redraw(
    pipeline: Pipeline, slices: Slices, index: int, classes: Classes, given: dict[str, Any]
) -> tuple[Array, list[Contour]]:
    """The mask takes the place of the network's logits."""
    options = pipeline.options(**_AS_GIVEN | given | {"multilabel": False, "nested": None})
    count = len(classes.labels)
    together = slices.tile is None and (count <= FEW_CLASSES or classes.soft_logits is not None)
    logits = classes.soft_logits
    if logits is None or not (together or logits.shape[1] == 1):
        logits = (
            hard_logits(classes.numbers, count) if together else hard_logits(classes.numbers > 0, 2)
        )
    (maps,) = maps_of(pipeline, [slices.view(index)._replace(logits=logits)], options, slices.tile)
    if together:
        result = solve(pipeline, maps, options)
        return result.mask, result.contours
    return solve_each_object(
        pipeline, maps, maps.costs.given, classes.numbers.astype("i4"), options
    )

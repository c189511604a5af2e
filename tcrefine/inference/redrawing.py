"""Redrawing a given mask with a trained model's score."""

from typing import Any

import torch

from tcrefine._types import Array
from tcrefine.geometry.contours import Contour
from tcrefine.inference.finishing import AS_GIVEN, finish, redrawn
from tcrefine.inference.predicting import options_for
from tcrefine.inference.scans import Slices
from tcrefine.networks.running import evaluating
from tcrefine.refining.labels import FEW_CLASSES, Classes, hard_logits


@torch.no_grad()
def redraw(
    slices: Slices, index: int, classes: Classes, given: dict[str, Any]
) -> tuple[Array, list[Contour]]:
    """The mask takes the place of the network's logits. Their tuned clean-up does not suit it."""
    segmenter, count = slices.segmenter, len(classes.labels)
    options = options_for(segmenter, AS_GIVEN | given | {"multilabel": False})
    together = slices.tile is None and (count <= FEW_CLASSES or classes.soft_logits is not None)
    logits = classes.soft_logits
    if logits is None or not (together or logits.shape[1] == 1):
        logits = (
            hard_logits(classes.numbers, count) if together else hard_logits(classes.numbers > 0, 2)
        )
    with evaluating(segmenter):
        sight = slices.sight(index, options, logits=logits)
        if together:
            return finish(segmenter, sight, options)[:2]
        return redrawn(segmenter, sight, sight.network, classes.numbers.astype("i4"), options)

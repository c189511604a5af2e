"""A 90% interval on each area or volume, by split conformal prediction.

The error of a size is the logarithm of its ratio to the label's. It is divided by the result's own
doubt, so that one quantile of the held-out results gives a sure result a narrow interval.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.enclosure import unions
from tcrefine.inference.confidence import confidence_of
from tcrefine.networks.config import BackboneConfig

COVERAGE = 0.9
FEWEST = 9  # held-out files: with fewer, not even the largest error is a 90% quantile
_LEAST_DOUBT, _LEAST_CONFIDENCE = 0.005, 0.001

Region = tuple[int, ...]  # a class, or one with all that lie within it


class Size(NamedTuple):
    pixels: int
    doubt: float

    def error(self, true_pixels: int) -> float:
        """In doubts."""
        return abs(math.log((true_pixels + 1) / (self.pixels + 1))) / self.doubt

    def interval(self, error: float, most: int) -> tuple[float, float]:
        """The sizes from 0 to `most` that have no greater error."""
        factor = math.exp(min(error * self.doubt, math.log(most + 1)))
        return max((self.pixels + 1) / factor - 1, 0), min((self.pixels + 1) * factor - 1, most)


def in_region(labels: Array, region: Region, classes: int) -> Array:
    return labels > 0 if classes == 1 else np.isin(labels, region)


def sizes_of(
    labels: Array,
    contours: list[Contour],
    probability: Floats,
    nested: Mapping[int, Sequence[int]],
    config: BackboneConfig,
) -> dict[Region, Size]:
    """A doubt is minus the logarithm of the confidence in that region alone.

    The spread of the probabilities would not do. It shrinks with training faster than errors do, so
    a quantile from the folds' models would give the stored one too narrow an interval.
    """
    classes, sizes = config.classes, {}
    for region in [(label,) for label in range(1, max(classes, 2))] + unions(nested):
        inside = in_region(labels, region, classes)
        chance = probability if classes == 1 else probability[..., [*region]].sum(-1)
        own = [contour for contour in contours if classes == 1 or contour.label in region]
        confidence = max(confidence_of(inside, own, chance, config), _LEAST_CONFIDENCE)
        sizes[region] = Size(int(np.count_nonzero(inside)), _LEAST_DOUBT - math.log(confidence))
    return sizes


def calibration_from(errors: Sequence[Mapping[Region, float]]) -> dict[str, Any]:
    """What a model stores, from the errors on each held-out file."""
    rank = math.ceil(round(COVERAGE * (len(errors) + 1), 9))
    regions = errors[0] if len(errors) >= FEWEST else ()
    quantiles = [[[*region], sorted(own[region] for own in errors)[rank - 1]] for region in regions]
    return {"files": len(errors), "errors": quantiles}


def lack_of(calibration: Mapping[str, Any] | None) -> str | None:
    """Why a model that was scored on held-out files gives no intervals, if it gives none."""
    if calibration is None or calibration["errors"]:
        return None
    return (
        f"Sizes get no {COVERAGE:.0%} interval: that needs {FEWEST} held-out labelled files, and "
        f"this model had {calibration['files']}."
    )


def intervals_of(
    labels: Array,
    contours: list[Contour],
    probability: Floats,
    nested: Mapping[int, Sequence[int]],
    config: BackboneConfig,
) -> dict[Region, tuple[float, float]]:
    """In pixels or voxels."""
    errors = {(*region,): error for region, error in (config.calibration or {}).get("errors", ())}
    sizes = sizes_of(labels, contours, probability, nested, config) if errors else {}
    return {r: size.interval(errors[r], labels.size) for r, size in sizes.items() if r in errors}

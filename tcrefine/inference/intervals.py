"""A 90% interval on each area or volume, by split conformal prediction.

The error of a size is the logarithm of its ratio to the label's. It is divided by the result's own
doubt, so that one quantile of the held-out results gives a sure result a narrow interval.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.geometry.enclosure import unions

COVERAGE = 0.9
FEWEST = 9  # held-out files: with fewer, not even the largest error is a 90% quantile
_UNLIKELY, _LIKELY = 0.12, 0.88  # the probabilities at the logits -2 and 2
_LEAST_DOUBT = 0.02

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
    labels: Array, probability: Floats, nested: Mapping[int, Sequence[int]]
) -> dict[Region, Size]:
    """A doubt compares all that may be the region with all that surely is."""
    classes, sizes = 1 if probability.ndim == labels.ndim else probability.shape[-1], {}
    for region in [(label,) for label in range(1, max(classes, 2))] + unions(nested):
        inside = in_region(labels, region, classes)
        chance = probability if classes == 1 else sum(probability[..., n] for n in region)
        most = np.count_nonzero(inside | (chance > _UNLIKELY))
        least = np.count_nonzero(inside & (chance > _LIKELY))
        doubt = math.log((most + 1) / (least + 1)) + _LEAST_DOUBT
        sizes[region] = Size(int(np.count_nonzero(inside)), doubt)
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
    probability: Floats,
    nested: Mapping[int, Sequence[int]],
    calibration: Mapping[str, Any] | None,
) -> dict[Region, tuple[float, float]]:
    """In pixels or voxels."""
    errors = {(*region,): error for region, error in (calibration or {}).get("errors", ())}
    sizes = sizes_of(labels, probability, nested) if errors else {}
    return {r: size.interval(errors[r], labels.size) for r, size in sizes.items() if r in errors}

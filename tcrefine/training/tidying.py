"""Finishing without a curve: a blur, a threshold, rules for pieces, and perhaps a watershed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage.morphology import remove_small_holes, remove_small_objects
from torch import Tensor

from tcrefine._types import Array, Bools
from tcrefine.inference.finishing import finish
from tcrefine.inference.predicting import options_for
from tcrefine.refiner.postprocess import first_outline
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.cases import Case, affordable
from tcrefine.training.search import Axis, Race, along

# Every arm searches these same values. Each ladder runs on to where it means no more.
THRESHOLDS = along(
    "threshold",
    [0.001, 0.01, 0.03, 0.07, 0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 0.93, 0.95, 0.97, 0.99, 0.999],
)
RELATIVE_EVIDENCE = along("relative_evidence", [0.0, 0.3, 0.5, 0.7, 0.85, 1.0])
_SMOOTHINGS = along("smoothing", [0.0, 0.004, 0.008, 0.016, 0.028, 0.04, 0.06])
_EVIDENCE = along("evidence", [0.0, 0.5, 0.65, 0.75, 0.85, 0.92, 0.97])
_AREAS = along("min_piece", [0.0, 0.02, 1.0])
_SEEDS = along("seed_level", [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
_REACHES = along("flood", [0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4])
_BLURS = along("flood_blur", [0.0, 0.004, 0.008, 0.016, 0.028, 0.04])


def _without_small(mask: Bools, share: float) -> Bools:
    """The largest piece always stays, and a `share` of 1 fills it."""
    largest = np.bincount(ndimage.label(mask, np.ones((3, 3)))[0][mask]).max()
    least = int(np.ceil(share * np.count_nonzero(mask)))
    mask = remove_small_objects(mask, connectivity=2, max_size=min(least, largest) - 1)
    if share == 1:
        return np.asarray(ndimage.binary_fill_holes(mask))
    return np.asarray(
        remove_small_holes(np.pad(mask, 1), max_size=min(least, mask.size) - 1)[1:-1, 1:-1]
    )


def _cleaned(labels: Array, share: float) -> Array:
    result = np.zeros_like(labels)
    masks = {c: _without_small(labels == c, share) for c in np.unique(labels[labels > 0])}
    for c, mask in masks.items():
        result[mask] = c
    for c, mask in masks.items():  # a filled hole hides no other class
        result[mask & (labels == c)] = c
    return result


class Tidy(NamedTuple):
    """The refiner's options of the same names."""

    smoothing: float = 0.0
    threshold: float = 0.5
    min_piece: float = 0.0
    relative_evidence: float = 0.0
    evidence: float = 0.0
    seed_level: float = 0.5
    flood: float = 0.0
    flood_blur: float = 0.0

    def labels(self, segmenter: TCSegmenter, case: Case) -> Array:
        labels = finish(
            segmenter, case.sight, options_for(segmenter, self._asdict()), curves=False
        ).labels
        return self.cleaned(labels)

    def logits(self, segmenter: TCSegmenter, case: Case) -> Tensor:
        reading, options = case.sight.reading, options_for(segmenter, self._asdict())
        return first_outline(
            reading.logits, reading.terms, options, exclusive=reading.is_exclusive(options)
        )

    def cleaned(self, labels: Array) -> Array:
        return _cleaned(labels, self.min_piece) if self.min_piece else labels


def _race(segmenter: TCSegmenter, cases: Sequence[Case]) -> Race:
    return Race(
        lambda s, n: sum(cases[n].scores(Tidy(**s).labels(segmenter, cases[n]))), len(cases)
    )


def _pieces(cases: Sequence[Case]) -> list[Axis]:
    """A share of all objects' area means nothing where there are many, so tiles go by evidence."""
    seeds = [_SEEDS] * (cases[0].sight.depth is not None)
    return [*seeds, RELATIVE_EVIDENCE, _EVIDENCE, *[_AREAS] * (cases[0].sight.tile is None)]


def tuned_tidy(segmenter: TCSegmenter, cases: Sequence[Case]) -> Tidy:
    """Evidence is tried before area, which so counts only where it adds to that."""
    axes = [THRESHOLDS, *_pieces(cases), _SMOOTHINGS]
    race = _race(segmenter, cases)
    best = race.climb(race.climb(Tidy()._asdict(), axes, 2), axes)
    # With no empty image to go by, faint specks still go, as far as that costs nothing.
    wary = best | {"evidence": max(best["evidence"], 0.65)}
    return Tidy(**wary if race.lead(wary, best) >= 0 else best)


def starts_for(cases: Sequence[Case]) -> list[Axis]:
    """What a watershed or a curve chooses anew. In tiles they see too few cases for that."""
    return [] if cases[0].sight.tile else [THRESHOLDS, RELATIVE_EVIDENCE]


def tuned_watershed(segmenter: TCSegmenter, cases: Sequence[Case], tidy: Tidy) -> Tidy:
    """The learned score, flooded from markers within and without the tidied outline."""
    start = tidy._replace(flood=0.025, flood_blur=0.004)._asdict()
    axes = [_REACHES, _BLURS, *starts_for(cases), _REACHES]
    return Tidy(**_race(segmenter, affordable(cases)).climb(start, axes))

"""The tidied control: a blur, a threshold and a rule for pieces, chosen on `val`."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Array, Bools
from tcrefine.experiments.cases import Case
from tcrefine.imaging.logits import tidied
from tcrefine.layer.outputs import hard_labels

# Each starts with the value that changes least, which wins a tie.
SMOOTHINGS = (0.0, 0.004, 0.008, 0.016, 0.028, 0.04)
THRESHOLDS = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.1)
MIN_PIECES = (0.0, 0.02, 1.0)


class Tidy(NamedTuple):
    """The refiner's options of the same names."""

    smoothing: float = 0.0
    threshold: float = 0.5
    min_piece: float = 0.0

    def labels(self, logits: Tensor) -> Array:
        return next(_cleaned(_labels(logits, self.smoothing, self.threshold), [self.min_piece]))


def _labels(logits: Tensor, smoothing: float, threshold: float) -> Array:
    moved = tidied(logits.float(), smoothing, threshold, exclusive=logits.shape[1] > 1)
    return hard_labels(moved, 0)[0].to(torch.int16).numpy()


def _stages(mask: Bools, shares: Sequence[float]) -> Iterator[Bools]:
    """For each share, the mask without smaller pieces and holes. The largest piece stays."""
    pieces, _ = ndimage.label(mask, np.ones((3, 3)))
    areas = np.bincount(pieces[mask])
    for share in shares:
        least = share * areas.sum()
        large = (areas >= min(least, areas.max())) & (areas > 0)
        kept = large[pieces] if np.count_nonzero(large) < len(areas) - 1 else mask
        if share:
            gaps, count = ndimage.label(np.pad(~kept, 1, constant_values=True))
            if count > 1:
                filled = np.bincount(gaps.ravel()) < (np.inf if share == 1 else least)
                filled[gaps[0, 0]] = False
                kept = kept | filled[gaps[1:-1, 1:-1]]
        yield kept


def _cleaned(labels: Array, shares: Sequence[float]) -> Iterator[Array]:
    boxes = [(c, box) for c, box in enumerate(ndimage.find_objects(labels), 1) if box]
    stages = [_stages(labels[box] == c, shares) for c, box in boxes]
    for _ in shares:
        masks, result = [next(stage) for stage in stages], np.zeros_like(labels)
        for (c, box), mask in zip(boxes, masks, strict=True):
            result[box][mask] = c
        for (c, box), mask in zip(boxes, masks, strict=True):  # a filled hole hides no other class
            result[box][mask & (labels[box] == c)] = c
        yield result


def tuned_tidy(cases: Sequence[Case]) -> Tidy:
    """The best of every combination."""
    totals = dict.fromkeys(product(SMOOTHINGS, THRESHOLDS, MIN_PIECES), 0.0)
    for case, smoothing in product(cases, SMOOTHINGS):
        blurred = tidied(case.logits.float(), smoothing, 0.5, exclusive=case.logits.shape[1] > 1)
        for threshold in THRESHOLDS:
            previous, merit = None, 0.0
            stages = _cleaned(_labels(blurred, 0, threshold), MIN_PIECES)
            for share, labels in zip(MIN_PIECES, stages, strict=True):
                if previous is None or not np.array_equal(labels, previous):
                    previous, merit = labels, case.quick_scores(labels).sum()
                totals[smoothing, threshold, share] += merit
    return Tidy(*max(totals, key=totals.__getitem__))

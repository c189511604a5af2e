"""Giving a prediction the labels of its reference, where the two were saved in different styles."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from tcrefine._types import Array
from tcrefine.arrays.labels import distinct
from tcrefine.io.masks import Mask

_SAME_COLOUR = 16  # allows for JPEG


def _is_painted(mask: Mask) -> bool:
    return mask.coloured or mask.palette is not None


def _by_colour(mask: Mask, reference: Mask) -> Array | None:
    """The reference's label for each colour of the mask, or None if they share no object's."""
    labels = mask.hard()
    ours, theirs = distinct(labels), distinct(reference.hard()).astype(np.int64)
    gaps, nearest = KDTree(reference.colours(theirs)).query(mask.colours(ours), p=np.inf)
    shared = gaps <= (_SAME_COLOUR if mask.coloured or reference.coloured else 0)
    shared &= (ours == 0) | _is_painted(mask) | (gaps == 0)  # a grey 1 is no near miss of black
    if not theirs[nearest[shared]].any():
        return None
    others = np.where(ours == 0, 0, 2**24 + np.arange(len(ours)))
    return np.asarray(np.where(shared, theirs[nearest], others)[np.searchsorted(ours, labels)])


def in_style_of(mask: Mask, reference: Mask) -> Mask:
    """Match by colour where either has only colours, or where a palette plainly shows the same."""
    if not (_is_painted(mask) or _is_painted(reference)):
        return mask
    labels = _by_colour(mask, reference) if mask.hard().shape == reference.hard().shape else None
    if labels is None:
        return mask
    agreement = [np.count_nonzero(found == reference.hard()) for found in (labels, mask.hard())]
    if mask.coloured or reference.coloured or agreement[0] > agreement[1]:
        return replace(reference, values=labels)
    return mask


def same_objects(predicted: Array, labels: Array) -> Array:
    """Renumber a lone object that is painted in two ways, and note labels that cannot match."""
    ours, theirs = (found[found > 0] for found in map(distinct, (predicted, labels)))
    if not (len(ours) and len(theirs)) or np.intersect1d(ours, theirs).size:
        return predicted
    bright = max(ours[-1], theirs[-1]) > 64
    if len(ours) == len(theirs) == 1 and 1 in (ours[0], theirs[0]) and bright:
        return np.asarray((predicted > 0) * theirs[0])
    if bright:
        warnings.warn(
            "the prediction and the label share no label and no colour, so they score 0. If they "
            "show the same classes, save both with the same numbers or palette.",
            stacklevel=2,
        )
    return predicted

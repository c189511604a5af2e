"""Bringing predictions and their labels to the same numbers, or refusing to.

Each side's meaning comes from all its own files, so no prediction changes what a label means.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.spatial import KDTree
from skimage import measure

from tcrefine._types import Array, Bools
from tcrefine.data.meaning import SEVERAL, Meaning
from tcrefine.io.classes import spelt
from tcrefine.io.records import Mask
from tcrefine.io.values.labels import IGNORE, distinct, relabelled, undrawn

Way = Literal["foreground", "classes", "instances"]

_SAME_COLOUR = 16  # allows for JPEG
_BRIGHT = 64  # a lone label above this is paint, and no class's number
_UNMATCHED = 2**24  # labels from here on stand for what the other side lacks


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
    others = np.where(ours == 0, 0, _UNMATCHED + np.arange(len(ours)))
    return np.asarray(np.where(shared, theirs[nearest], others)[np.searchsorted(ours, labels)])


def _in_style_of(mask: Mask, reference: Mask) -> Mask:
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


def _described(side: Meaning, way: Way) -> str:
    shown = [side.name_of(label) for label in sorted(side.labels)[:6]]
    listed = ", ".join([*shown, "..."] if len(side.labels) > len(shown) else shown)
    if way == "instances":
        what = f"an object for each {'number' if _is_numbered(side) else 'shape or piece'}"
    elif side.is_binary or not side.labels:
        what = "black and white" if side.labels else "empty"
    else:
        what = f"class{'es' * (len(side.labels) > 1)} {listed}"
    what += " from probabilities" * (side.kind == "soft")
    return what if side.ignore is None else f"{what} with {side.name_of(side.ignore)} as unknown"


def _is_numbered(side: Meaning) -> bool:
    return len(side.labels) > 1 and not (side.is_binary or side.names)


def _is_named(side: Meaning) -> bool:
    """A label's own number or colour is no name."""
    return any(spelt(name) is None for name in side.names.values())


def _unknown(mask: Mask) -> Bools:
    return np.asarray((mask.hard() < 0) | (False if mask.unknown is None else mask.unknown))


def _objects(mask: Mask, side: Meaning) -> Array:
    values = np.where(_unknown(mask), 0, mask.numbered().hard())
    numbered = mask.objects is not None or (_is_numbered(side) and mask.hard().dtype != bool)
    return values if numbered else np.asarray(measure.label(values))


def _way(ours: Meaning, theirs: Meaning) -> Way:
    if theirs.is_binary or (ours.is_binary and len(theirs.labels) <= 1):
        return "foreground"
    named = _is_named(ours), _is_named(theirs)
    if len(ours.labels) <= 1 and len(theirs.labels) <= 1 and not all(named):
        both = ours.labels | theirs.labels  # of one class, which may be saved in two ways
        if any(named) or (1 in both and max(both) > _BRIGHT):
            return "foreground"
    if ours.is_binary and ours.labels and not ours.labels <= theirs.labels - {1}:
        raise ValueError(
            f"the predictions are binary, but the labels hold {_described(theirs, 'classes')}, so "
            "they cannot be compared. Pass --binary to score only the foreground or, if those "
            "number objects, --mask-kind instances."
        )
    return "classes"


@dataclass(frozen=True)
class Comparison:
    ours: Meaning
    theirs: Meaning
    way: Way
    merged: bool  # whether classes were asked to count as one
    _numbers: dict[str, int] = field(default_factory=dict)  # of the class names met so far

    @classmethod
    def of(cls, ours: Meaning, theirs: Meaning, *, binary: bool) -> "Comparison":
        instances = theirs.instances
        way: Way = "foreground" if binary else "instances" if instances else _way(ours, theirs)
        return cls(ours, theirs, way, binary)

    @property
    def _named(self) -> bool:
        return _is_named(self.ours) and _is_named(self.theirs)

    def __str__(self) -> str:
        key = (
            "name"
            if self._named
            else "colour"
            if self.ours.coloured or self.theirs.coloured
            else "number"
        )
        how = {
            "foreground": "only the foreground is compared",
            "classes": f"classes are matched by {key}",
            "instances": "objects are matched by overlap",
        }[self.way]
        ours, theirs = (_described(side, self.way) for side in (self.ours, self.theirs))
        return f"Predictions read as {ours}; labels as {theirs}; {how}."

    def name_of(self, label: int) -> str:
        """Of a class in what `maps` gives."""
        if self._named:
            return next((name for name, n in self._numbers.items() if n == label), "other")
        return self.theirs.name_of(label) if label < _UNMATCHED else "other"

    def _by_name(self, mask: Mask, side: Meaning) -> Array:
        labels, numbers = mask.hard().astype(np.int64), self._numbers
        present = [n for n in distinct(labels).tolist() if n > 0]
        return relabelled(
            labels, {n: numbers.setdefault(side.name_of(n), len(numbers) + 1) for n in present}
        )

    def maps(self, predicted: Mask, label: Mask) -> tuple[Array, Array]:
        """Both as numbers, with `IGNORE` where the label is unknown."""
        undecided, unknown = _unknown(predicted), _unknown(label)
        if self.way == "instances":
            ours, theirs = _objects(predicted, self.ours), _objects(label, self.theirs)
        elif self.way == "foreground":
            if not self.merged and np.count_nonzero(distinct(label.hard() * ~unknown)) > 1:
                raise ValueError(SEVERAL)
            ours, theirs = predicted.hard() != 0, label.hard() != 0
        elif self._named:
            ours, theirs = self._by_name(predicted, self.ours), self._by_name(label, self.theirs)
        else:
            ours, theirs = _in_style_of(predicted, label).hard(), label.hard()
        ours, theirs = (m.astype(np.int32 if m.max() < 2**31 else np.int64) for m in (ours, theirs))
        if (skipped := undrawn(np.greater(theirs, 0) & ~unknown)) is not None:
            unknown = unknown | skipped
        theirs[unknown], ours[undecided] = IGNORE, 0
        if (undecided := undecided & ~unknown).any():
            warnings.warn(
                "the prediction says 'unknown' where the label does not, which counts as wrong.",
                stacklevel=2,
            )
            wrong = ours.max() + 1 if self.way == "instances" else max(theirs.max(), 1)
            ours[undecided & (theirs == 0)] = wrong
        return ours, theirs

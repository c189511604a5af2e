"""Reading predictions and their labels so that they can be compared, or refusing to.

Each side's kind comes from all its own files, so no prediction changes what a label means.
"""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial import KDTree
from skimage import measure

from tcrefine._types import Array, Bools
from tcrefine.io.ignoring import Ignore, unknown_pixels
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read_labels
from tcrefine.io.values.labels import IGNORE, distinct

Way = Literal["foreground", "classes", "instances"]

_SAME_COLOUR = 16  # allows for JPEG
_WHITES = {*range(250, 256), 2**16 - 1, 2**24 - 1}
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


@dataclass
class Side:
    """What the predictions, or the labels, hold over all their masks."""

    source: Path | None = None  # None for a model's
    kind: str = "auto"
    ignore: Ignore = None
    labels: set[int] = field(default_factory=set)
    names: dict[int, str] = field(default_factory=dict)
    numbered: bool = False  # whether some mask has several labels
    drawn: bool = False  # whether its format keeps objects apart
    whites: int = 0  # masks in black and white
    others: int = 0  # masks that are neither that, nor only 0 and 1
    coloured: bool = False
    remarks: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, source: Path, files: Iterable[Path], kind: str, ignore: Ignore) -> "Side":
        side = cls(source, kind, ignore)
        for file in files:
            # What is wrong with a file is told when it is scored.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                side._add(read_labels(file, kind=kind))
        return side

    def _add(self, mask: Mask) -> None:
        hard, unknown = mask.hard(), self.unknown(mask)
        own = set(distinct(np.where(unknown, 0, hard)).astype(int).tolist()) - {0}
        self.labels |= own
        self.add_names(mask.names)
        self.numbered |= len(own) > 1
        self.drawn |= mask.objects is not None
        white = hard.dtype == bool or (len(own) == 1 and own <= _WHITES and not mask.names)
        self.whites += white
        self.others += not (white or own <= {1})
        self.coloured |= mask.coloured
        self.remarks |= {"from probabilities"} if mask.is_soft else set()
        if unknown.any():
            self.remarks.add(f"with {hard[unknown][0]} as unknown")

    def unknown(self, mask: Mask) -> Bools:
        marked = unknown_pixels(mask, self.ignore, folder=self.source)
        return np.asarray((mask.hard() < 0) | (False if marked is None else marked))

    def add_names(self, names: Mapping[int, str]) -> None:
        """A label's own number or colour is no name."""
        self.names |= {n: name for n, name in names.items() if name not in (str(n), f"#{n:06x}")}

    def name_of(self, label: int) -> str:
        return self.names.get(label, f"#{label:06x}" if self.coloured else str(label))

    @property
    def is_binary(self) -> bool:
        return self.whites > self.others

    def described(self, way: Way) -> str:
        shown = [self.name_of(label) for label in sorted(self.labels)[:6]]
        listed = ", ".join(shown + ["..."] * (len(self.labels) > len(shown)))
        if way == "instances":
            what = "an object for each " + (
                "shape" if self.drawn else "number" if self.numbered else "piece"
            )
        elif self.is_binary or not self.labels:
            what = "black and white" if self.labels else "empty"
        else:
            what = f"class{'es' * (len(self.labels) > 1)} {listed}"
        return " ".join([what, *sorted(self.remarks)])

    def objects(self, mask: Mask, unknown: Bools) -> Array:
        if mask.objects is not None:
            return np.where(unknown, 0, mask.objects)
        values = np.where(unknown, 0, mask.hard())
        numbered = self.numbered and mask.hard().dtype != bool
        return values if numbered else np.asarray(measure.label(values))


def _way(ours: Side, theirs: Side) -> Way:
    if theirs.is_binary or (ours.is_binary and len(theirs.labels) <= 1):
        return "foreground"
    if len(ours.labels) <= 1 and len(theirs.labels) <= 1 and not (ours.names and theirs.names):
        both = ours.labels | theirs.labels  # of one class, which may be saved in two ways
        if ours.names or theirs.names or (1 in both and max(both) > _BRIGHT):
            return "foreground"
    if ours.is_binary and ours.labels and not ours.labels <= theirs.labels - {1}:
        raise ValueError(
            f"the predictions are binary, but the labels hold {theirs.described('classes')}, so "
            "they cannot be compared. Pass --binary to score only the foreground or, if those "
            "number objects, --mask-kind instances."
        )
    return "classes"


@dataclass(frozen=True)
class Comparison:
    ours: Side
    theirs: Side
    way: Way
    merged: bool  # whether classes were asked to count as one
    _numbers: dict[str, int] = field(default_factory=dict)  # of the class names met so far

    @classmethod
    def of(cls, ours: Side, theirs: Side, *, binary: bool, instances: bool) -> "Comparison":
        way: Way = "foreground" if binary else "instances" if instances else _way(ours, theirs)
        return cls(ours, theirs, way, binary)

    @property
    def _named(self) -> bool:
        return bool(self.ours.names and self.theirs.names)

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
        ours, theirs = (side.described(self.way) for side in (self.ours, self.theirs))
        return f"Predictions read as {ours}; labels as {theirs}; {how}."

    def name_of(self, label: int) -> str:
        """Of a class in what `maps` gives."""
        if self._named:
            return next((name for name, n in self._numbers.items() if n == label), "other")
        return self.theirs.name_of(label) if label < _UNMATCHED else "other"

    def _by_name(self, mask: Mask, side: Side) -> Array:
        """A file's own names count, as each may number its classes in its own way."""
        present = distinct(labels := mask.hard()).astype(int).tolist()
        table = [
            self._number(mask.names.get(n) or side.name_of(n)) if n > 0 else 0 for n in present
        ]
        return np.asarray(np.array(table)[np.searchsorted(present, labels)])

    def _number(self, name: str) -> int:
        return self._numbers.setdefault(name, len(self._numbers) + 1)

    def maps(self, predicted: Mask, label: Mask) -> tuple[Array, Array]:
        """Both as numbers, with `IGNORE` where the label is unknown."""
        undecided, unknown = self.ours.unknown(predicted), self.theirs.unknown(label)
        if self.way == "instances":
            ours, theirs = (
                self.ours.objects(predicted, undecided),
                self.theirs.objects(label, unknown),
            )
        elif self.way == "foreground":
            if not self.merged and np.count_nonzero(distinct(label.hard() * ~unknown)) > 1:
                raise ValueError(
                    "it holds several classes, but most labels are black and white. Save it as "
                    "they are, or pass --binary."
                )
            ours, theirs = predicted.hard() != 0, label.hard() != 0
        elif self._named:
            ours, theirs = self._by_name(predicted, self.ours), self._by_name(label, self.theirs)
        else:
            ours, theirs = _in_style_of(predicted, label).hard(), label.hard()
        ours, theirs = (m.astype(np.int32 if m.max() < 2**31 else np.int64) for m in (ours, theirs))
        theirs[unknown], ours[undecided] = IGNORE, 0
        if (undecided := undecided & ~unknown).any():
            warnings.warn(
                "the prediction says 'unknown' where the label does not, which counts as wrong.",
                stacklevel=2,
            )
            wrong = ours.max() + 1 if self.way == "instances" else max(theirs.max(), 1)
            ours[undecided & (theirs == 0)] = wrong
        return ours, theirs

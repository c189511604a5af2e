"""Classes that lie within one another: finding them in masks, and keeping them so."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import ndimage

from tcrefine._types import Array, Bools

# A heart's muscle is open in the basal slices, where it still surrounds most of the ventricle.
ENCLOSED = 0.8


def _contacts(mask: Array) -> Counter[tuple[int, int]]:
    """The length of the border between each two labels, within slices. Outside is background."""
    found = Counter[tuple[int, int]]()
    for along in (0, 1):
        lines = np.moveaxis(mask, along, 0)
        blank = np.zeros_like(lines[0])
        for first, second in ((lines[:-1], lines[1:]), (lines[0], blank), (lines[-1], blank)):
            differ = first != second
            pairs = np.stack([first[differ], second[differ]]).astype(np.int64)
            pairs, counts = np.unique(pairs[:, pairs.min(0) >= 0], axis=1, return_counts=True)
            for (a, b), count in zip(pairs.T.tolist(), counts.tolist(), strict=True):
                found.update({(a, b): count, (b, a): count})
    return found


def members(label: int, nested: Mapping[int, Sequence[int]]) -> list[int]:
    """A class, and then all the classes that lie within it at any depth."""
    return [label, *(n for inner in nested.get(label, ()) for n in members(inner, nested))]


def unions(nested: Mapping[int, Sequence[int]]) -> list[tuple[int, ...]]:
    """Each outer class with all that lie within it, as the sorted labels that name that region."""
    return [(*sorted(members(outer, nested)),) for outer in nested]


def outermost_first(nested: Mapping[int, Sequence[int]]) -> list[int]:
    """The outer classes, each before any that lies within it."""
    return sorted(nested, key=lambda label: -len(members(label, nested)))


def enclosures(masks: Iterable[Array], share: float = ENCLOSED) -> dict[int, list[int]]:
    """The classes that lie directly within each class, such as {2: [3]}.

    Args:
        masks: Labels (H, W) or (H, W, slices). Background is 0, and negative labels are unknown.
            A volume is judged within its slices, since a ventricle is open at its base.
        share: A class is enclosed if this much of its outer border touches one other class.
    """
    contacts = sum((_contacts(mask) for mask in masks), Counter[tuple[int, int]]())
    free, nested = sorted({a for a, _ in contacts} - {0}), dict[int, list[int]]()

    def surrounding(label: int) -> tuple[float, int, int]:
        region, border = members(label, nested), Counter[int]()
        for (inside, outside), length in contacts.items():
            if inside in region and outside not in region:
                border[outside] += length
        outer = max(border.keys() - {0}, key=border.__getitem__, default=0)
        return border[outer] / border.total() if outer else 0, label, outer

    # Once a class has taken in its inner ones, its own border is only the outer one.
    while free and (best := max(map(surrounding, free)))[0] >= share:
        free.remove(best[1])
        nested.setdefault(best[2], []).append(best[1])
    return {outer: sorted(inner) for outer, inner in sorted(nested.items())}


def absorbed(labels: Array, dropped: Bools) -> Array:
    """Give each connected component of `dropped` (H, W) the label that most of its border has."""
    parts, count = ndimage.label(dropped, np.ones((3, 3)))
    votes = np.zeros((count + 1, int(labels.max()) + 1), np.intp)
    for own, around in ((parts, labels), (parts.T, labels.T)):
        for here, there in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
            border = (own[here] > 0) & (own[there] == 0)
            np.add.at(votes, (own[here][border], around[there][border]), 1)
    return np.where(dropped, votes.argmax(1)[parts], labels).astype(labels.dtype)


def with_rings(labels: Array, nested: Mapping[int, Sequence[int]]) -> Array:
    """Labels (H, W) or (H, W, slices) where, in each slice, outer classes surround inner ones."""
    square = np.ones((3, 3, 1)[: labels.ndim], bool)
    for outer in outermost_first(nested):
        union = np.isin(labels, members(outer, nested))
        rim = union & ndimage.binary_dilation(~union, square)
        labels = np.where(rim, outer, labels).astype(labels.dtype)
    return labels

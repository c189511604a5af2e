"""The shapes that a model promises: finding them in labels, enforcing them, and checking them.

Each promise is about a class's *region*, which is the class together with all that lie within it.
Labels are (H, W) or (H, W, slices). Holes and rings are those of each slice.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tcrefine._types import Array, Bools
from tcrefine.geometry.enclosure import absorbed, enclosures, members, outermost_first, with_rings

# What it takes to assume a shape, in images. A volume's anatomy is worth several.
_FOR_NESTING, _FOR_TOPOLOGY, _VOLUME = 5, 20, 5
_SLIP = 0.02  # of a labelled region: crumbs and pinholes up to this are slips of the hand
_MOST_CLASSES = 32  # with more, no nesting is sought

Nesting = Mapping[int, Sequence[int]]


class Shapes(NamedTuple):
    nested: Nesting  # the classes that lie directly within each class
    connected: tuple[int, ...] = ()  # classes whose region is one connected component
    solid: tuple[int, ...] = ()  # classes whose region has no holes


def _region(labels: Array, label: int, nested: Nesting) -> Bools:
    return np.isin(labels, members(label, nested))


def _strays(region: Bools) -> Bools:
    """All but the largest component. A volume's voxels must share a face, as a mesh needs."""
    parts = ndimage.label(region, np.ones((3, 3)) if region.ndim == 2 else None)[0]
    return np.asarray(region & (parts != np.bincount(parts[region], minlength=1).argmax()))


def _holes(region: Bools) -> Bools:
    holes, planes = np.zeros_like(region), np.atleast_3d(region)
    for z in np.flatnonzero(planes.any((0, 1))):
        np.atleast_3d(holes)[:, :, z] = ndimage.binary_fill_holes(planes[:, :, z])
    return holes & ~region


def _worth(labels: Array) -> int:
    return _VOLUME if labels.ndim == 3 else 1


def nesting_in(masks: Iterable[Array], classes: int) -> dict[int, list[int]]:
    """The classes that one other class encloses in every mask that holds them."""
    outers = {label: set[int]() for label in range(1, classes) if 2 < classes <= _MOST_CLASSES}
    worth, nested = dict.fromkeys(outers, 0), dict[int, list[int]]()
    for labels in masks if outers else ():
        around = {n: outer for outer, inner in enclosures([labels]).items() for n in inner}
        for label in outers.keys() & np.unique(labels).tolist():
            outers[label].add(around.get(label, 0))
            worth[label] += _worth(labels)
        if all(0 in own for own in outers.values()):
            break
    for label, (outer, *others) in ((n, own) for n, own in outers.items() if own):
        if outer and not others and worth[label] >= _FOR_NESTING:
            nested.setdefault(outer, []).append(label)
    return nested


def shapes_in(masks: Iterable[Array], classes: int, nested: Nesting) -> Shapes:
    """What holds in every mask that has an object, if there are enough of those."""
    connected, solid, worth = set(range(1, classes)), set(range(1, classes)), [0] * classes

    def keeps(region: Bools, faults: Callable[[Bools], Bools]) -> bool:
        return bool(np.count_nonzero(faults(region)) <= _SLIP * np.count_nonzero(region))

    for labels in (own for own in masks if own.max() > 0):
        for label in connected | solid:
            region = _region(labels, label, nested)
            worth[label] += _worth(labels) * bool(region.any())
            if not (region.any() and keeps(region, _strays)):
                connected.discard(label)
            if not keeps(region, lambda own, known=labels >= 0: _holes(own) & known):  # type: ignore[misc]
                solid.discard(label)
        if not connected | solid:
            break
    shown = {label for label in range(classes) if worth[label] >= _FOR_TOPOLOGY}
    return Shapes(nested, (*sorted(connected & shown),), (*sorted(solid & shown),))


def _outermost_first(labels: Iterable[int], nested: Nesting) -> list[int]:
    return outermost_first(dict.fromkeys(labels, ()) | dict(nested))


def with_shapes(labels: Array, shapes: Shapes) -> Array:
    """Each stray component goes to the class around it, each hole is filled, each ring closed."""
    nested = shapes.nested
    for _ in range(2):  # closing a ring can cut what lies within it in two
        labels = with_rings(labels, nested).copy()
        planes = np.atleast_3d(labels)
        for label in _outermost_first([*shapes.connected, *shapes.solid], nested):
            if label in shapes.connected:
                strays = np.atleast_3d(_strays(_region(labels, label, nested)))
                for z in np.flatnonzero(strays.any((0, 1))):
                    planes[:, :, z] = absorbed(planes[:, :, z], strays[:, :, z])
            if label in shapes.solid:
                labels[_holes(_region(labels, label, nested))] = label
        if not nested:
            break
    return labels


def broken_shapes(labels: Array, shapes: Shapes) -> dict[int, str]:
    """The classes that break a promise, and how. A result with no object at all breaks none."""
    nested, broken = shapes.nested, dict[int, str]()
    for label in {*shapes.connected, *shapes.solid, *nested} if labels.any() else ():
        region = _region(labels, label, nested)
        if label in shapes.connected and not region.any():
            broken[label] = "is missing"
        elif label in shapes.connected and _strays(region).any():
            broken[label] = "has several components"
        elif label in shapes.solid and _holes(region).any():
            broken[label] = "has a hole"
        elif label in nested and (with_rings(labels, nested) != labels)[region].any():
            broken[label] = "has an open ring"
    return broken

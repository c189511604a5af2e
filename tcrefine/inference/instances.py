"""Many labels: each is refined alone in its own neighbourhood, and then they share the pixels."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.landmarks import one_warning
from tcrefine.geometry.pieces import MIN_AREA
from tcrefine.inference.windows import Window, corner_of, neighbourhoods, split_instances
from tcrefine.io.values.labels import filled
from tcrefine.refiner.threads import each

# From a window and a mask of it, to the refined share of each of its pixels and the contours.
Refine = Callable[[Window, Bools], tuple[Floats, list[Contour]]]

_CRACK = 3  # pixels; a narrower gap between instances that touched is closed again
_SMOOTHING = 2.0  # pixels, of the line between two instances that claim the same ground
_MOVED = 2.0  # pixels; a ring that is farther than this from a curve was not drawn by it


class _Bids:
    """Who leads at each pixel: of the instances that claim it, the one that it lies deepest in."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.leader = np.zeros(shape, np.int32)
        self.share = np.zeros(shape, np.float32)  # the largest that any instance has
        self._best = np.zeros(shape, np.float32)
        self._lock = threading.Lock()

    def add(self, number: int, window: Window, given: Bools, share: Floats) -> None:
        depth = ndimage.gaussian_filter(share + given, _SMOOTHING, output=np.float32)
        bid = np.where(share > 0.5, depth, np.float32(-1))
        leader, best = self.leader[window], self._best[window]
        with self._lock:
            # Ties go to the lower number, so that the threads' order does not matter.
            wins = np.where(number < leader, bid >= best, bid > best)
            leader[wins], best[wins] = number, bid[wins]
            np.maximum(self.share[window], share, out=self.share[window])


def _background(given: Ints, claimed: Bools) -> Bools:
    """The unclaimed pixels that the input's background reaches.

    It may not enter the cracks that open where two curves draw back from a common boundary.
    """
    lowest = ndimage.minimum_filter(np.where(given, given, given.max()), _CRACK)
    meeting = ndimage.maximum_filter(given, _CRACK) > lowest
    cracks = meeting & (given > 0) & ndimage.grey_closing(claimed, _CRACK)
    parts, count = ndimage.label(~(claimed | cracks))
    reached = np.zeros(count + 1, bool)
    reached[parts[given == 0]] = True
    return np.asarray(reached[parts] & (parts > 0))


def _rooted_in(given: Bools, mask: Bools) -> Bools:
    """The pieces of `mask` that hold `MIN_AREA` pixels of `given`, or half of one of its pieces.

    The others are look-alikes, and crumbs that touch it at a corner or not at all.
    """
    roots, pieces = (ndimage.label(part)[0] for part in (given, mask))
    needed = np.minimum(np.bincount(roots[given]) / 2, MIN_AREA)[roots[given]]
    held = np.bincount(pieces[given], 1 / needed, pieces.max() + 1)
    return np.asarray(mask & (held > 0.999)[pieces])


def _share_out(given: Ints, bids: _Bids, windows: dict[int, Window]) -> Ints:
    """The instance that owns each pixel. One that is left with none gets its input back."""
    owner = bids.leader
    for number, window in windows.items():
        won = owner[window] == number
        owner[window][won & ~_rooted_in(given[window] == number, won)] = 0
    while lost := [n for n, window in windows.items() if not (owner[window] == n).any()]:
        for number in lost:
            owner[windows[number]][given[windows[number]] == number] = number
    return filled(owner, owner == 0) * ~_background(given, owner > 0)


def with_statuses(rings: list[Floats], curves: list[Contour], label: int) -> list[Contour]:
    """The rings as contours. The largest along each of `curves` takes its status."""
    source = np.repeat(np.arange(len(curves)), [len(curve.points) for curve in curves])
    tree = KDTree(np.concatenate([np.zeros((0, 2)), *(curve.points for curve in curves)]))
    contours, free = [], set(range(len(curves)))
    for ring in sorted(rings, key=lambda ring: -abs(signed_area(ring))):
        area = signed_area(ring)
        distance, nearest = tree.query(ring[:: 1 + len(ring) // 16])
        votes = [
            n
            for n in source[nearest[distance <= _MOVED]].tolist()
            if n in free and curves[n].is_hole == (area < 0)
        ]
        if votes:
            free.remove(best := max(votes, key=votes.count))
            contours.append(replace(curves[best], points=ring, label=label))
        else:
            status = "too_small" if abs(area) < MIN_AREA else "fragment"
            contours.append(Contour(ring, label, area < 0, np.nan, status))
    return contours


def refine_instances(classes: Ints, refine: Refine) -> tuple[Ints, list[Contour]]:
    """Refine classes (H, W) numbered from 1, at a cost that follows the area around each."""
    given, class_of = split_instances(classes)
    windows = dict(enumerate(neighbourhoods(given), 1))
    bids = _Bids(given.shape)

    def claim(number: int) -> list[Contour]:
        own = given[windows[number]] == number
        share, curves = refine(windows[number], own)
        bids.add(number, windows[number], own, share)
        return [replace(c, points=c.points + corner_of(windows[number])) for c in curves]

    with one_warning(muted=True):  # a window also holds its neighbours' landmarks
        drawn, contours = each(claim, windows), []
    owner = _share_out(given, bids, windows)
    for number, (window, curves) in enumerate(zip(neighbourhoods(owner), drawn, strict=True), 1):
        # All instances read one map of sizes, so neighbours put their common line in one place.
        size = np.abs(bids.share[window] - 0.5) + 1e-6
        lines = level_lines(np.where(owner[window] == number, size, -size))
        rings = [line + corner_of(window) for line in lines]
        contours += with_statuses(rings, curves, int(class_of[number]))
    contours.sort(key=lambda contour: (contour.label, -abs(signed_area(contour.points))))
    return class_of.astype(np.int32)[owner], contours

"""Cutting a label image, and the options that are maps of it, into each label's neighbourhoods."""

from typing import Any

import numpy as np
from scipy import ndimage

from tcrefine._types import Floats, Ints
from tcrefine.geometry.landmarks import warn_of_strays
from tcrefine.refiner.options import Options, check_inside, checked_options

Window = tuple[slice, slice]

_CELL = 32  # pixels; pieces of one label that lie in touching cells stay together
_ROOM = 16  # pixels around an instance, plus a quarter of its longer side


def split_instances(classes: Ints) -> tuple[Ints, Ints]:
    """Number each cluster of one class's pieces from 1, and give the class of each number.

    So a label that is used again far away does not get the whole image as its neighbourhood.
    """
    instances, class_of = np.zeros(classes.shape, np.int32), [0]
    for value, pixels in ndimage.value_indices(classes, ignore_value=0).items():
        rows, columns = ((along - along.min()) // _CELL for along in pixels)
        cells = np.zeros((rows.max() + 1, columns.max() + 1), bool)
        cells[rows, columns] = True
        clusters, count = ndimage.label(cells, np.ones((3, 3)))
        instances[pixels] = clusters[rows, columns] + (len(class_of) - 1)
        class_of += [int(value)] * count
    return instances, np.array(class_of)


def neighbourhoods(instances: Ints) -> list[Window]:
    """For each instance, its box with room to grow and some background to compare it with."""
    windows = []
    for box in ndimage.find_objects(instances):
        room = _ROOM + max(side.stop - side.start for side in box) // 4
        rows, columns = (slice(max(side.start - room, 0), side.stop + room) for side in box)
        windows.append((rows, columns))
    return windows


def corner_of(window: Window) -> Ints:
    """The window's first pixel, as (x, y)."""
    return np.array([window[1].start, window[0].start])


def place_options(
    stored: Options, given: dict[str, Any], shape: tuple[int, ...]
) -> dict[str, Floats]:
    """The options that are maps of an image of `shape`, or points on it. `given` override."""
    chosen = checked_options({**vars(stored), **given})
    found = {name: value for name, value in vars(chosen).items() if isinstance(value, np.ndarray)}
    for name, values in found.items():
        if name == "landmarks":
            check_inside("A landmark", values, shape)
        elif values.shape[:2] != shape:
            raise ValueError(f"{name} has shape {values.shape}, but this image needs {shape}.")
    return found


def warn_off_labels(options: dict[str, Floats], labels: Ints) -> None:
    """Warn of the landmarks among `place_options` that lie on the background of `labels`."""
    if "landmarks" in options:
        last = np.subtract(labels.shape[::-1], 1)
        x, y = np.rint(options["landmarks"]).astype(int).clip(0, last).T
        warn_of_strays(labels[y, x] > 0)


def seen_from(window: Window, options: dict[str, Floats]) -> dict[str, Floats | None]:
    """`place_options` in a window's own frame."""
    rows, columns = window

    def moved(points: Floats) -> Floats | None:
        points = points - corner_of(window)
        last = (columns.stop - columns.start - 1, rows.stop - rows.start - 1)
        points = points[((points >= -0.5) & (points <= last)).all(1)]
        return points if len(points) else None

    return {
        name: moved(values) if name == "landmarks" else values[window]
        for name, values in options.items()
    }

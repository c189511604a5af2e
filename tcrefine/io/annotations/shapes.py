"""Drawn shapes, as pixels. (0, 0) is the image's corner, and a pixel counts by its centre."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tcrefine._types import Array, Bools, Floats
from tcrefine.io.classes import Claim
from tcrefine.io.values.limits import check_size

MAX_POINTS = 5_000_000  # in one image, as are the next two
MAX_SHAPES = 50_000
_MOST_PAINTED = 2_000_000_000  # pixels
_MOST_CROSSINGS = 20_000_000  # of rows and columns, by one shape's outline
_FURTHEST = 1e7  # pixels

Size = tuple[int, int]  # height and width


class Patch(NamedTuple):
    top: int
    left: int
    inside: Bools


class Shape(NamedTuple):
    name: str  # of its class
    cover: Callable[[Size], Patch]  # its pixels, in an image of that size
    points: int
    group: Hashable = None  # shapes of one class that share it are one object


class Sheet(NamedTuple):
    """What was drawn on one image."""

    shapes: list[Shape]
    size: Size | None
    image: str = ""  # the image's path, as text. It is never opened.
    layered: bool = False  # whether later shapes lie on top; otherwise smaller ones do
    notes: tuple[str, ...] = ()
    extent: Size = (1, 1)  # a size that holds every shape, where none is stated


class Drawing(NamedTuple):
    sheets: list[Sheet]
    classes: list[Claim]
    collection: bool = False  # whether it lists its images, and so is not named after one


def stated_size(height: Any, width: Any) -> Size | None:
    return (int(float(height)), int(float(width))) if height and width else None


def as_points(numbers: Any) -> Floats:
    """(N, 2), from pairs of x and y. A third coordinate is dropped."""
    points = np.array(numbers, float)
    if not points.size:
        return points.reshape(0, 2)
    if points.ndim != 2 or points.shape[1] < 2 or not (np.abs(points[:, :2]) < _FURTHEST).all():
        raise ValueError("a shape's points are not pairs of x and y, in pixels.")
    return points[:, :2]


def check_outline(length: float) -> None:
    if length > _MOST_CROSSINGS:
        raise ValueError(f"a shape's outline is over the limit of {_MOST_CROSSINGS:,} pixels.")


def _first_centre(at: Array, length: int) -> Array:
    """The first pixel whose centre is not before each place."""
    return np.asarray(np.ceil(at - 0.5).clip(0, length).astype(int))


def polygon(rings: Sequence[Any], size: Size) -> Patch:
    """Filled by the even-odd rule, so a hole may be a ring of its own or be joined in."""
    loops = [as_points(ring) for ring in rings] or [as_points([])]
    edges = np.concatenate([np.stack([loop, np.roll(loop, -1, 0)], 1) for loop in loops])
    # An edge and its way back must cross each row at the very same place.
    edges = np.where((edges[:, 0, 1] > edges[:, 1, 1])[:, None, None], edges[:, ::-1], edges)
    first, last = _first_centre(edges[..., 1], size[0]).T
    counts = last - first
    check_outline(counts.sum())
    if not counts.any():
        return Patch(0, 0, np.zeros((0, 0), bool))
    rows = np.arange(counts.sum()) + np.repeat(last - counts.cumsum(), counts)
    (x0, y0), (x1, y1) = np.repeat(edges, counts, axis=0).transpose(1, 2, 0)
    columns = _first_centre(x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0), size[1])
    top, left = int(rows.min()), int(columns.min())
    flips = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1), np.uint8)
    np.add.at(flips, (rows - top, columns - left), np.uint8(1))
    return Patch(top, left, (flips.cumsum(1, dtype=np.uint8) & 1).astype(bool)[:, :-1])


def circle(centre: Floats, radius: float, size: Size) -> Patch:
    y, x = (
        np.arange(*_first_centre(np.array([middle - radius, middle + radius + 1]), length))
        for middle, length in zip(centre[::-1], size, strict=True)
    )
    reach = radius**2 - (y[:, None] + 0.5 - centre[1]) ** 2
    inside = (x + 0.5 - centre[0]) ** 2 <= reach
    return Patch(int(y[0]), int(x[0]), inside) if inside.size else Patch(0, 0, inside)


def _within(patch: Patch, size: Size) -> tuple[tuple[slice, slice], Bools]:
    top, left = max(patch.top, 0), max(patch.left, 0)
    inside = patch.inside[top - patch.top :, left - patch.left :]
    inside = inside[: max(size[0] - top, 0), : max(size[1] - left, 0)]
    return np.s_[top : top + inside.shape[0], left : left + inside.shape[1]], inside


def painted(sheet: Sheet, size: Size, numbers: dict[str, int]) -> tuple[Array, Array, int]:
    """Each pixel's class and its object, and how many shapes cover no pixel."""
    shapes = sheet.shapes
    if min(size) < 1:
        raise ValueError(f"it gives its image the size {size[1]} x {size[0]}.")
    check_size(size)
    if len(shapes) > MAX_SHAPES or sum(shape.points for shape in shapes) > MAX_POINTS:
        raise ValueError(
            f"it is over the limit of {MAX_SHAPES:,} shapes or {MAX_POINTS:,} points in one "
            "image. Simplify them, or cut the image into tiles."
        )
    owners, areas, work = np.zeros(size, np.uint16), np.full(len(shapes) + 1, np.inf), 0
    for number, shape in enumerate(shapes, 1):
        box, inside = _within(shape.cover(size), size)
        if (work := work + inside.size) > _MOST_PAINTED:
            raise ValueError(f"its shapes span over the limit of {_MOST_PAINTED:,} pixels in all.")
        areas[number] = np.count_nonzero(inside)
        if not sheet.layered:
            inside = inside & (areas >= areas[number])[owners[box]]
        owners[box][inside] = number
    classes = np.array([0, *(numbers[shape.name] for shape in shapes)], np.int32)
    objects, seen = np.zeros_like(classes), dict[Hashable, int]()
    for number, shape in enumerate(shapes, 1):
        if classes[number] > 0 and areas[number]:
            key = number if shape.group is None else (shape.name, shape.group)
            objects[number] = seen.setdefault(key, len(seen) + 1)
    return classes[owners], objects[owners], int(np.count_nonzero(areas == 0))

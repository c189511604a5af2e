"""A band unrolled along a closed curve's normals, and reading maps on it."""

import numpy as np
from scipy import ndimage

from tcrefine._compile import kernel
from tcrefine._types import Floats

SIDE_OFFSETS = 24  # on each side of the curve
_FEWEST, _MOST = 12, 256  # stations


def unrolled(ring: Floats, reach: float) -> Floats:
    """Points (N, W, 2) within `reach` of a closed ring: by station, then from inside to outside.

    The object lies on the ring's left, as for every `Contour`. Stations are two offsets apart.
    """
    pitch = reach / SIDE_OFFSETS
    along = np.concatenate([[0], np.hypot(*np.diff(ring, axis=0).T).cumsum()])
    count = int(np.clip(along[-1] / (2 * pitch), _FEWEST, _MOST))
    at = np.linspace(0, along[-1], count, endpoint=False)
    stations = np.stack([np.interp(at, along, axis) for axis in ring.T], 1)
    # Normals come from a smoother curve, or neighbouring ones would cross within the band.
    centre, smooth = (
        ndimage.gaussian_filter1d(stations, sigma, axis=0, mode="wrap")
        for sigma in (1.5, min(4, count / 12))
    )
    dx, dy = (np.roll(smooth, -1, 0) - np.roll(smooth, 1, 0)).T
    outward = np.stack([dy, -dx], 1) / (np.hypot(dx, dy)[:, None] + 1e-9)
    offsets = pitch * np.arange(-SIDE_OFFSETS, SIDE_OFFSETS + 1)
    return np.asarray(centre[:, None] + offsets[:, None] * outward[:, None])


@kernel
def _cell(at: float, length: int) -> tuple[int, float]:
    at = min(max(at, 0.0), length - 1.0)
    low = min(int(at), length - 2)
    return low, at - low


@kernel
def sampled(planes: Floats, points: Floats) -> Floats:
    """Planes (C, h, w), interpolated linearly at points (M, 2): (C, M). Their border repeats."""
    values = np.empty((len(planes), len(points)))
    for m in range(len(points)):
        x, dx = _cell(points[m, 0], planes.shape[2])
        y, dy = _cell(points[m, 1], planes.shape[1])
        for c in range(len(planes)):
            top = (1 - dx) * planes[c, y, x] + dx * planes[c, y, x + 1]
            bottom = (1 - dx) * planes[c, y + 1, x] + dx * planes[c, y + 1, x + 1]
            values[c, m] = (1 - dy) * top + dy * bottom
    return values


@kernel
def scatter(values: Floats, points: Floats, planes: Floats) -> None:
    """Add the transpose of `sampled` to `planes`."""
    for m in range(len(points)):
        x, dx = _cell(points[m, 0], planes.shape[2])
        y, dy = _cell(points[m, 1], planes.shape[1])
        for c in range(len(planes)):
            planes[c, y, x] += (1 - dy) * (1 - dx) * values[c, m]
            planes[c, y, x + 1] += (1 - dy) * dx * values[c, m]
            planes[c, y + 1, x] += dy * (1 - dx) * values[c, m]
            planes[c, y + 1, x + 1] += dy * dx * values[c, m]

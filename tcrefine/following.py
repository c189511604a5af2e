"""`follow`: the centre line of a vessel, road or crack between two points."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.graph import route_through_array

from tcrefine._types import Array, Floats
from tcrefine.geometry.priors import admissible_states, unit_vectors
from tcrefine.inference.pixels import unit_image
from tcrefine.io.values.limits import check_size
from tcrefine.refiner.costs.ridges import ridge_score
from tcrefine.refiner.options import Options, check_inside, checked_options
from tcrefine.solver import MinimalPath, minimal_path

_CONTRAST = 3.0  # α
_MAX_STATES = 200_000_000


def _guide_curve(guide: Array, ends: Floats, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Points one pixel apart along a guide, from the source's end, and their tangents."""
    if guide.dtype == bool and guide.shape == shape and guide.any():
        toll = (
            1
            + 100 * ndimage.distance_transform_edt(~guide)
            + 10 / (1 + ndimage.distance_transform_edt(guide))
        )
        first, last = np.rint(ends[:, ::-1]).astype(int).clip(0, np.subtract(shape, 1))
        guide = np.array(route_through_array(toll, first, last)[0])[:, ::-1]
    if (
        guide.ndim != 2
        or guide.shape[1] != 2
        or not np.isfinite(guide).all()
        or not np.ptp(guide.astype(float), axis=0).any()
    ):
        raise ValueError(
            f"guide must be two or more different points (N, 2), or a stroke as bool {shape} that "
            f"is not empty, but it is {guide.dtype} with shape {guide.shape}."
        )
    points = guide.astype(np.float64)
    if np.hypot(*(points[[0, -1]] - ends).T).sum() > np.hypot(*(points[[-1, 0]] - ends).T).sum():
        points = points[::-1]
    along = np.concatenate([[0], np.hypot(*np.diff(points, axis=0).T).cumsum()])
    steps = np.linspace(0, along[-1], int(min(along[-1], 1e6)) + 2)
    points = np.stack([np.interp(steps, along, column) for column in points.T], axis=1)
    return points, ndimage.gaussian_filter1d(np.gradient(points, axis=0), 3, axis=0, mode="nearest")


def _allowed(
    guide: ArrayLike | None, ends: Floats, options: Options, shape: tuple[int, int]
) -> tuple[Array, Floats]:
    """The admissible states (H, W, K), and the tangent prior (H, W, 2)."""
    prior: Floats = np.zeros((*shape, 2))
    near = np.ones(shape, bool)
    if guide is not None:
        points, tangents = _guide_curve(np.asarray(guide), ends, shape)
        distance, nearest = KDTree(points).query(np.indices(shape)[::-1].transpose(1, 2, 0))
        prior, near = tangents[nearest], distance <= (options.band_width or np.inf)
    if options.direction_field is not None:
        prior = options.direction_field
    prior = prior / np.maximum(np.hypot(prior[..., :1], prior[..., 1:]), 1e-300)
    alignment = np.full(shape, -1.0 if options.alignment is None else options.alignment)
    allowed = admissible_states(
        prior.reshape(-1, 2), alignment.ravel(), unit_vectors(options.orientations)
    )
    return allowed.reshape(*shape, -1) & near[..., None], prior


def follow(
    image: ArrayLike,
    source: Sequence[float],
    target: Sequence[float],
    *,
    guide: ArrayLike | None = None,
    direction_field: ArrayLike | None = None,
    width: float | None = None,
    bright: bool | None = None,
    model: str = Options.model,
    turning_radius: float = 4.0,
    alignment: float | ArrayLike | None = Options.alignment,
    orientations: int = 32,
    band_width: float | None = None,
    curvature_prior: ArrayLike | None = None,
    solver: str = Options.solver,
) -> MinimalPath:
    """Find the centre line of a thin structure between two points.

    Args:
        image: (H, W) or (H, W, channels), in any range.
        source: (x, y), on the structure.
        target: Likewise.
        guide: A rough curve along it, as points (N, 2) or a bool (H, W) stroke. The path keeps to
            its direction, within `alignment`, and within `band_width` pixels of it if that is set.
        direction_field: Or that direction itself, (H, W, 2) as (x, y), from source to target.
        width: The structure's width in pixels. By default, anything from about 2 to 14.
        bright: Whether it is brighter than its surroundings. By default, both are tried.

    The other options are those of `tcrefine.Options`.

    Raises:
        ValueError: If the constraint leaves no path.
    """
    pixels = unit_image(image)
    shape = (pixels.shape[0], pixels.shape[1])
    curve = {
        "model": model,
        "turning_radius": turning_radius,
        "curvature_prior": curvature_prior,
        "solver": solver,
    }
    limits = {
        "alignment": alignment,
        "orientations": orientations,
        "band_width": band_width,
        "direction_field": direction_field,
    }
    options = checked_options(curve | limits)
    options.priors(shape)
    check_size((*shape, orientations), _MAX_STATES)
    if np.shape(source) != (2,) or np.shape(target) != (2,):
        raise ValueError(f"source and target must each be (x, y), not {source!r} and {target!r}.")
    if width is not None and not 0 < width <= max(shape):
        raise ValueError(f"width must be a positive number of pixels, not {width!r}.")
    ends = np.array([source, target], np.float64)
    check_inside("An end point", ends, shape)
    columns, rows = np.rint(ends).astype(int).clip(0, np.subtract(shape[::-1], 1)).T

    allowed, prior = _allowed(guide, ends, options, shape)
    heading = np.where(
        prior[rows, columns].any(1, keepdims=True), prior[rows, columns], ends[1] - ends[0]
    )
    forward = heading @ unit_vectors(orientations)
    forward /= np.maximum(forward.max(1, keepdims=True), 1e-9)
    score, paths = ridge_score(pixels, (rows, columns), width, orientations), []
    for sign in (1, -1) if bright is None else (1 if bright else -1,):
        cost = np.where(
            allowed, np.exp(-_CONTRAST * (sign * score).clip(0, 1.5)), np.float32(np.inf)
        )
        doubt = np.where(forward >= 0, np.log(cost[rows, columns]) - 4 * forward, np.inf)
        if np.isfinite(doubt).any(1).all():
            first, last = zip(
                columns, rows, doubt.argmin(1) * 2 * np.pi / orientations, strict=True
            )
            paths.append(minimal_path(cost, first, last, **curve))  # type: ignore[arg-type]
    best = min(paths, key=lambda path: path.energy, default=None)
    if best is None or best.status != "ok":
        raise ValueError(
            "No path joins the end points under the constraint. Lower alignment or turning_radius, "
            "raise band_width, or check that the guide or field leads from source to target."
        )
    return best

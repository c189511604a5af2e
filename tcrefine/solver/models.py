"""Curvature models, as the directions along which each lets a curve move."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from tcrefine._types import Floats

DEFAULT_MODEL = "rsf"
_FEJER_WEIGHTS = (0.167781, 0.525552, 0.613333, 0.525552, 0.167781)


class Direction(NamedTuple):
    """One term of a stencil: the vector (speed * n, turn), with `turn` in radians.

    A `turn` of None is decomposed in the plane alone. Each `branch` has its own equation, and the
    smaller arrival time wins.
    """

    speed: float
    turn: float | None
    weight: float = 1.0
    branch: int = 0


def _rsf(radius: float, prior: float | None) -> list[Direction]:
    return [Direction(1, None), Direction(0, 1 / radius), Direction(0, -1 / radius)]


def _dubins(radius: float, prior: float | None) -> list[Direction]:
    return [Direction(1, 1 / radius), Direction(1, -1 / radius, branch=1)]


def _elastica(radius: float, prior: float | None) -> list[Direction]:
    directions = []
    for node, weight in enumerate(_FEJER_WEIGHTS):
        angle = math.pi * (node + 0.5) / len(_FEJER_WEIGHTS)
        turn = math.sin(angle) * (prior or 0.0) + math.cos(angle) / radius
        straight = prior is None and node == len(_FEJER_WEIGHTS) // 2
        directions.append(Direction(math.sin(angle), None if straight else turn, weight))
    return directions


DIRECTIONS: dict[str, Callable[[float, float | None], list[Direction]]] = {
    "rsf": _rsf,
    "dubins": _dubins,
    "elastica": _elastica,
}


@dataclass(frozen=True)
class Model:
    """A curvature penalty and its length scale (the paper's ξ), in pixels."""

    name: str
    turning_radius: float


def checked_model(name: str, turning_radius: float | None, *, has_prior: bool = False) -> Model:
    """Validate a user's choice of model, and fill in its default turning radius."""
    if not isinstance(name, str) or name not in DIRECTIONS:
        raise ValueError(f"Unknown model {name!r}. Choose one of {', '.join(DIRECTIONS)}.")
    if has_prior and name != "elastica":
        raise ValueError(f"curvature_prior needs model='elastica', but the model is {name!r}.")
    if turning_radius is None:
        turning_radius = 2.0 if name == "dubins" else 1.0
    if not isinstance(turning_radius, Real) or not 0 < turning_radius < math.inf:
        raise ValueError(
            f"turning_radius must be a positive number of pixels, not {turning_radius!r}."
        )
    return Model(name, float(turning_radius))


def checked_prior(prior: object, shape: tuple[int, ...]) -> Floats:
    """Broadcast a curvature prior (the paper's ς) to `shape`, (H, W, K), without copying it."""
    try:
        values = np.asarray(prior, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"curvature_prior must be a number or an array, not {prior!r}.") from None
    if values.shape not in ((), shape[:2], shape):
        raise ValueError(
            f"curvature_prior has shape {values.shape}. Give a number, a map of shape "
            f"{shape[:2]} or an array of shape {shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("curvature_prior holds NaN or infinity. Use 0 where there is no prior.")
    return np.broadcast_to(values[..., None] if values.ndim == 2 else values, shape)

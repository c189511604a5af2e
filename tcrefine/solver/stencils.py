"""Stencils: a model's directions as weighted integer offsets, by Selling's decomposition."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tcrefine._types import Floats, Ints
from tcrefine.solver.models import DIRECTIONS, Direction, Model

_RELAXATION = 0.1
_MOST_VARIANTS = 128


class Links(NamedTuple):
    """A stencil's edges by orientation: those of k are `start[k]` to `start[k + 1]`."""

    start: Ints
    move: Ints  # a row of `Stencil.moves`
    orientation: Ints  # at the edge's other end
    branch: Ints
    weight: Floats  # (variants, edges); 0 where a variant lacks the edge


class Stencil(NamedTuple):
    """Every edge of a model. Each value of a curvature prior is one variant of the weights."""

    moves: Ints  # the distinct planar offsets (dx, dy); row 0 turns on the spot
    incoming: Links
    outgoing: Links
    branches: int


def _decompose(vectors: Floats) -> tuple[Floats, Ints]:
    """Weights (n, K) and forward offsets (d, n, K) for vectors (d, K)."""
    from agd import Selling

    dimension = len(vectors)
    squared = (vectors**2).sum(0)
    tensors = (1 - _RELAXATION**2) * vectors[:, None] * vectors[None]
    tensors += _RELAXATION**2 * squared * np.eye(dimension)[..., None]
    weights, offsets = Selling.Decomposition(tensors)
    along = (offsets * vectors[:, None]).sum(0)
    sideways = along**2 * dimension / (dimension - 1) < squared * (offsets**2).sum(0)
    weights = np.where(sideways | (weights < 1e-12 * squared), 0, weights)
    return weights, np.rint(offsets * np.sign(along)).astype(np.int64)


def _direction_edges(direction: Direction, orientations: int) -> tuple[Ints, Floats]:
    step = 2 * np.pi / orientations
    k = np.arange(orientations)
    planar = direction.speed * np.stack([np.cos(k * step), np.sin(k * step)])
    if direction.turn is None:
        weights, offsets = _decompose(planar)
        offsets = np.concatenate([offsets, np.zeros_like(offsets[:1])])
    elif direction.speed == 0:
        weights = np.full((1, orientations), (direction.turn / step) ** 2)
        offsets = np.zeros((3, 1, orientations), np.int64)
        offsets[2] = np.sign(direction.turn)
    else:
        weights, offsets = _decompose(
            np.vstack([planar, np.full(orientations, direction.turn / step)])
        )
    term, arrival = np.nonzero(weights)
    dx, dy, turn = offsets[:, term, arrival]
    branch = np.full_like(arrival, direction.branch)
    rows = np.stack([arrival, branch, dx, dy, (arrival - turn) % orientations], axis=1)
    return rows, direction.weight * weights[term, arrival]


@lru_cache(maxsize=1024)
def _edges(model: Model, orientations: int, prior: float | None) -> tuple[Ints, Floats]:
    """Rows (arrival k, branch, dx, dy, departure k), and their weights."""
    directions = DIRECTIONS[model.name](model.turning_radius, prior)
    rows, weights = zip(*(_direction_edges(d, orientations) for d in directions), strict=True)
    return np.concatenate(rows), np.concatenate(weights)


@lru_cache(maxsize=32)
def build_stencil(
    model: Model, orientations: int, priors: tuple[float | None, ...] = (None,)
) -> Stencil:
    """The stencil of `model`, with one variant for each curvature prior."""
    rows, weights = zip(*(_edges(model, orientations, p) for p in priors), strict=True)
    edges, column = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
    table = np.zeros((len(priors), len(edges)))
    variant = np.repeat(np.arange(len(priors)), [len(w) for w in weights])
    np.add.at(table, (variant, column.ravel()), np.concatenate(weights))

    planar = edges[:, 2:4]
    moving = planar.any(axis=1)
    moves, number = np.unique(planar[moving], axis=0, return_inverse=True)
    move = np.zeros(len(edges), np.uint32)
    move[moving] = number.ravel() + 1

    def links(own: Ints, other: Ints) -> Links:
        order = np.argsort(own, kind="stable")
        start = np.searchsorted(own[order], np.arange(orientations + 1))
        columns = (start, move[order], other[order], edges[order, 1])
        first, moved, end, branch = (c.astype(np.uint32) for c in columns)
        return Links(first, moved, end, branch, np.ascontiguousarray(table[:, order]))

    return Stencil(
        moves=np.vstack([[0, 0], moves]),
        incoming=links(edges[:, 0], edges[:, 4]),
        outgoing=links(edges[:, 4], edges[:, 0]),
        branches=int(edges[:, 1].max()) + 1,
    )


def stencil_for(model: Model, orientations: int, prior: Floats | None) -> tuple[Stencil, Ints]:
    """The stencil, and each state's variant of it, for a curvature prior given per state.

    A prior with more than 128 distinct values is rounded to 128 evenly spaced ones.
    """
    if prior is None or prior.size == 0:
        return build_stencil(model, orientations), np.zeros(0, np.uint8)
    levels, variant = np.unique(prior, return_inverse=True)
    if len(levels) > _MOST_VARIANTS:
        levels, spacing = np.linspace(levels[0], levels[-1], _MOST_VARIANTS, retstep=True)
        variant = np.rint((prior - levels[0]) / spacing).astype(np.int64)
    return build_stencil(model, orientations, tuple(levels.tolist())), variant.astype(np.uint8)

"""Where a curve may go: the solver's view of a problem's geometry."""

from typing import NamedTuple

from tcrefine._types import Bools, Floats, Ints

# Bits of `Domain.walls`.
WALL_RIGHT = 1
WALL_BELOW = 2


class Domain(NamedTuple):
    """A sparse set of grid nodes and their admissible orientations.

    A *state* is an admissible (node, orientation) pair, numbered in the row-major order of
    `admissible`; costs and gradients hold one value per state. A *fence* is the unit segment that
    parts two neighbouring nodes. One stands wherever a node's neighbour is missing, and wherever
    `walls` says so. No edge of the graph touches a fence.
    """

    shape: tuple[int, int]  # rows and columns of the grid
    nodes: Ints  # (N, 2) int32, as (x, y)
    admissible: Bools  # (N, K)
    walls: Ints  # (N,) uint8
    curvature_prior: Floats | None = None  # per state


class Cut(NamedTuple):
    """A slit through a closed curve's source, which makes the curve go all the way round.

    It runs from `inward` pixels on the curve's inner side to `outward` pixels on the other, along
    the unit vector `normal`, which points inward.
    """

    node: int
    orientation: int
    normal: tuple[float, float]
    inward: float
    outward: float

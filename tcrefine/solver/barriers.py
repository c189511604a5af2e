"""Which edges the fences and the cut remove, as one bit per node and planar move."""

from functools import lru_cache

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Index, Ints
from tcrefine.solver.domain import WALL_BELOW, WALL_RIGHT, Cut

_ON_THE_CUT = 1e-9


@inline
def is_blocked(blocked: Ints, node: Index, move: int) -> bool:
    return bool((blocked[node, np.uintp(move >> 6)] >> np.uint64(move & 63)) & np.uint64(1))


@inline
def _block(blocked: Ints, node: int, move: int) -> None:
    blocked[node, move >> 6] |= np.uint64(1) << np.uint64(move & 63)


@lru_cache(maxsize=64)
def _shadow(packed_moves: bytes, axis: int) -> tuple[Ints, Ints]:
    """The nodes whose moves touch the fence just past the origin along `axis`, and which moves."""
    moves = np.frombuffer(packed_moves, np.int64).reshape(-1, 2)
    span = np.arange(-np.abs(moves).max(), np.abs(moves).max() + 2)
    starts = np.stack(np.meshgrid(span, span), axis=-1).reshape(-1, 2)
    across, along = moves[:, axis], moves[:, 1 - axis]
    gap = 1 - 2 * starts[:, axis, None]  # twice the distance to the fence's line
    reaches = (gap * across > 0) & (np.abs(gap) < 2 * np.abs(across))
    touches = reaches & (
        np.abs(2 * starts[:, 1 - axis, None] * across + gap * along) <= abs(across)
    )
    bits = np.packbits(np.pad(touches, ((0, 0), (0, -len(moves) % 64))), axis=1, bitorder="little")
    some = touches.any(axis=1)
    return starts[some], np.ascontiguousarray(bits[some]).view(np.uint64)


@kernel
def _cast_shadows(
    blocked: Ints, index: Ints, position: Ints, fenced: Ints, step: int, shadow: Ints, bits: Ints
) -> None:
    """Block the moves that touch each fence between two positions `step` apart."""
    for node in range(1, len(fenced) + 1):
        here = np.int64(position[node])
        for side in range(2):
            before = here - side * step
            if index[before] == 0 or index[before + step] == 0 or (side == 0 and fenced[node - 1]):
                for i in range(len(shadow)):
                    other = index[np.uintp(before + shadow[i])]
                    for word in range(bits.shape[1]):
                        blocked[other, word] |= bits[i, word]


def fenced_moves(moves: Ints, index: Ints, position: Ints, width: int, walls: Ints) -> Ints:
    """The table (nodes, words) of moves that touch a fence."""
    blocked = np.zeros((len(position), (len(moves) + 63) // 64), np.uint64)
    for axis, (step, wall) in enumerate([(1, WALL_RIGHT), (width, WALL_BELOW)]):
        starts, bits = _shadow(moves.tobytes(), axis)
        shadow = starts[:, 1] * width + starts[:, 0]
        _cast_shadows(blocked, index, position, walls & wall, step, shadow, bits)
    return blocked


@kernel
def block_cut(blocked: Ints, moves: Ints, nodes: Ints, cut: Cut) -> None:
    """Block the moves that cross the cut, but for those that end on the source from behind.

    Points on the cut count as ahead of it. The table's last row is the source's copy, where a
    curve can only turn on the spot.
    """
    nx, ny = cut.normal
    reach = 1.5 * np.abs(moves).max()
    for node in range(len(nodes)):
        x, y = nodes[node, 0] - nodes[cut.node, 0], nodes[node, 1] - nodes[cut.node, 1]
        ahead = x * ny - y * nx + _ON_THE_CUT
        if abs(ahead) > reach or not -cut.outward - reach <= x * nx + y * ny <= cut.inward + reach:
            continue
        for move in range(1, len(moves)):
            dx, dy = moves[move, 0], moves[move, 1]
            advance = dx * ny - dy * nx
            if x + dx == 0 and y + dy == 0:
                if ahead >= 0:
                    _block(blocked, node + 1, move)
            elif (ahead >= 0) != (ahead + advance >= 0):
                depth = x * nx + y * ny - (dx * nx + dy * ny) * ahead / advance
                if -cut.outward - 1e-6 <= depth <= cut.inward + 1e-6:
                    _block(blocked, node + 1, move)
    for move in range(1, len(moves)):
        _block(blocked, len(blocked) - 1, move)

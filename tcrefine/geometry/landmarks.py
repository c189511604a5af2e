"""Which of a user's landmarks lie on a piece, and the warning about those that lie on none."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

import numpy as np

from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.pieces import Piece

# Whoever takes the lock may warn. It is never given back.
_TURN = ContextVar["Lock | None"]("turn", default=None)


def on_piece(landmarks: Floats, piece: Piece) -> tuple[Ints, Bools]:
    """The landmarks' pixels (N, 2) on the piece's crop, and whether each lies on the piece."""
    points = np.rint(landmarks - piece.origin).astype(int)
    found = ((points >= 0) & (points < piece.region.shape[::-1])).all(1)
    found[found] = piece.region[points[found, 1], points[found, 0]] & (not piece.is_hole)
    return points, found


def on_any_piece(landmarks: Floats, pieces: Iterable[Piece]) -> Bools:
    found = np.zeros(len(landmarks), bool)
    for piece in pieces:
        found |= on_piece(landmarks, piece)[1]
    return found


@contextmanager
def one_warning(*, muted: bool = False) -> Iterator[None]:
    """However many masks are refined within this, landmarks are warned of once, or never."""
    turn = Lock() if muted else _TURN.get() or Lock()
    if muted:
        turn.acquire()
    token = _TURN.set(turn)
    try:
        yield
    finally:
        _TURN.reset(token)


def warn_of_strays(found: Bools) -> None:
    """`found` says of each landmark whether it lies on a piece."""
    if not found.all() and (_TURN.get() or Lock()).acquire(blocking=False):
        warnings.warn(
            f"Ignoring {np.count_nonzero(~found)} of {len(found)} landmarks, on no piece of the "
            f"mask; the first is landmarks[{found.argmin()}]. Put each inside an object, as "
            "(x, y) = (column, row).",
            stacklevel=2,
        )

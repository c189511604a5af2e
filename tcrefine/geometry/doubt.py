"""Which pieces and holes are dropped before any curve is drawn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcrefine._types import Bools
from tcrefine.geometry.pieces import Piece, crop


class Doubt(NamedTuple):
    """The evidence for a mask's parts, as maps in the image's frame."""

    vouched: Bools  # pixels that speak for their piece or hole
    real_specks: Callable[[], Bools]  # the same for specks; called only if there are some
    least_share: float = 0.0  # of the mask's area


def without_doubtful(mask: Bools, pieces: list[Piece], specks: Bools, doubt: Doubt) -> Bools:
    """A part stays if it is large enough and a pixel of its own vouches for it.

    The largest piece is always large enough, and if nothing vouches for any, all are believed.
    Returns `mask` itself if nothing is dropped.
    """
    dropped: list[Piece] = []
    least = doubt.least_share * np.count_nonzero(mask)
    if len(pieces) > 1:
        own = [piece.region & (crop(mask, piece) != piece.is_hole) for piece in pieces]
        areas = np.array([np.count_nonzero(cells) for cells in own])
        large = areas >= least
        large[np.where([piece.is_hole for piece in pieces], 0, areas).argmax()] = True
        large &= [doubt.least_share < 1 or not piece.is_hole for piece in pieces]
        vouched = [(c & crop(doubt.vouched, p)).any() for c, p in zip(own, pieces, strict=True)]
        stays = large & vouched if (large & vouched).any() else large
        dropped = [piece for piece, kept in zip(pieces, stays, strict=True) if not kept]
    if specks.any():
        noise = specks if least and pieces else specks & ~doubt.real_specks()
        mask = mask ^ noise if noise.any() else mask
    return _erased(mask, dropped) if dropped else mask


def _erased(mask: Bools, pieces: list[Piece]) -> Bools:
    """The mask with these pieces emptied and these holes filled. Outer ones have the last word."""
    mask = mask.copy()
    for piece in sorted(pieces, key=lambda piece: np.count_nonzero(piece.region)):
        rows, columns = np.nonzero(piece.region)
        mask[rows + piece.origin[1], columns + piece.origin[0]] = piece.is_hole
    return mask

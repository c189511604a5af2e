"""Closed curves at a finite temperature, as a cyclic Markov chain.

A curve takes one of W offsets at each of N stations, and between stations moves by one of S shifts,
centred on 0. Its probability is the product of its moves' weights, so the forward-backward
algorithm gives the chance of every move in time linear in their number.
"""

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Floats

_RUN_UP = 24  # stations, after which a message has forgotten where it began
_FLOOR = 1e-150  # so that no station is ever impassable


@kernel
def move_chances(moves: Floats, stops: Floats) -> Floats:
    """The chance (N, W, S) of each move, from the weights of `moves` and of `stops` (N, W).

    Move (n, w, s) leads from offset w of station n to offset w + s - S // 2 of the next.
    """
    stations, width, shifts = moves.shape
    half = shifts // 2
    before, message = np.ones((stations, width)), np.empty(width)
    for step in range(-_RUN_UP, stations - 1):
        n = step % stations
        message[:] = _FLOOR
        for w in range(width):
            for s in range(max(half - w, 0), min(width + half - w, shifts)):
                message[w + s - half] += before[n, w] * stops[n, w] * moves[n, w, s]
        _normalise(message, before[(n + 1) % stations])

    after, chances = np.ones(width), np.zeros(moves.shape)
    for step in range(stations + _RUN_UP - 1, -1, -1):
        n, total = step % stations, _FLOOR**2
        message[:] = _FLOOR
        for w in range(width):
            for s in range(max(half - w, 0), min(width + half - w, shifts)):
                onward = stops[n, w] * moves[n, w, s] * after[w + s - half]
                message[w] += onward
                chances[n, w, s] = before[n, w] * onward
                total += chances[n, w, s]
        for w in range(width):
            for s in range(shifts):
                chances[n, w, s] /= total
        _normalise(message, after)
    return chances


@kernel
def _normalise(values: Floats, result: Floats) -> None:
    total = values.sum()
    for i in range(len(values)):
        result[i] = values[i] / total

"""A four-way min-heap of states, whose keys can be lowered in place."""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Floats, Index, Ints

_ONE, _TWO, _THREE = np.uintp(1), np.uintp(2), np.uintp(3)
# With the root in slot 3, the children of slot i are the aligned block from 4 (i - 2).
ROOT = np.uintp(3)


class Heap(NamedTuple):
    """The heap's arrays. Its `end`, the first free slot, is passed beside it and starts at ROOT."""

    keys: Floats
    items: Ints
    slot: Ints  # item -> its place in the heap, or 0 before it enters


@kernel
def new_heap(capacity: int) -> Heap:
    keys = np.empty(capacity + 8)
    keys[:3], keys[3:8] = -np.inf, np.inf  # the root's parent ends every rise
    return Heap(keys, np.empty(capacity + 8, np.uint32), np.zeros(capacity, np.uint32))


@inline
def _rise(heap: Heap, at: np.uintp, item: Index, key: float) -> None:
    while True:
        parent = (at >> _TWO) + _TWO
        if heap.keys[parent] <= key:
            break
        moved = heap.items[parent]
        heap.keys[at], heap.items[at], heap.slot[moved] = heap.keys[parent], moved, at
        at = parent
    heap.keys[at], heap.items[at], heap.slot[item] = key, item, at


@inline
def offer(heap: Heap, end: np.uintp, item: Index, key: float) -> np.uintp:
    """Insert `item`, or lower its key if `key` is lower. Returns the new end."""
    at = np.uintp(heap.slot[item])
    if at == 0:
        at = end
        end += _ONE
        heap.keys[end + _THREE] = np.inf  # a block of children is always whole
    elif heap.keys[at] <= key:
        return end
    _rise(heap, at, item, key)
    return end


@kernel
def retain(heap: Heap, end: np.uintp, merit: Floats, least: float) -> np.uintp:
    """Remove the items whose merit is under `least`, which may enter again. Returns the new end."""
    keys, items = heap.keys[ROOT:end].copy(), heap.items[ROOT:end].copy()
    heap.keys[3:8], end = np.inf, ROOT
    for i in range(len(items)):
        heap.slot[items[i]] = 0
        if merit[items[i]] >= least:
            end = offer(heap, end, items[i], keys[i])
    return end


@inline
def pop(heap: Heap, end: np.uintp) -> np.uintp:
    """Remove the root: sink the hole to a leaf and let the last item rise from there."""
    keys = heap.keys
    end -= _ONE
    key, item = keys[end], heap.items[end]
    keys[end] = np.inf
    at = ROOT
    while True:
        first = (at - _TWO) << _TWO
        if first >= end:
            break
        # Arithmetic, not branches: which child is least cannot be predicted.
        a, b, c, d = keys[first], keys[first + _ONE], keys[first + _TWO], keys[first + _THREE]
        left, right = np.uintp(b < a), _TWO + np.uintp(d < c)
        child = first + left + (right - left) * np.uintp(min(c, d) < min(a, b))
        moved = heap.items[child]
        keys[at], heap.items[at], heap.slot[moved] = keys[child], moved, at
        at = child
    if end > ROOT:
        _rise(heap, at, item, key)
    return end

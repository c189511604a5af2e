"""A mask's connected parts, found on its runs of equal pixels: far fewer than the pixels."""

from typing import NamedTuple

import numpy as np

from tcrefine._compile import inline, kernel
from tcrefine._types import Bools, Ints


class Runs(NamedTuple):
    """In reading order. A part is named by its first run, and part 0 is the outside."""

    spans: Ints  # (R, 3): the row, the first column, and the column after the last
    inside: Bools
    part: Ints
    following: Ints  # the next run of the same part, or 0


@inline
def _root(part: Ints, run: int) -> int:
    while part[run] != run:
        part[run] = part[part[run]]
        run = part[run]
    return run


@kernel
def _spans(mask: Bools) -> tuple[Ints, Bools]:
    """The runs of the mask within a frame of background."""
    height, width = mask.shape
    changes = np.zeros(height + 2, np.intp)
    for y in range(height):
        row, count = mask[y], 0
        for x in range(width - 1):
            count += row[x] != row[x + 1]
        changes[y + 1] = count + row[0] + row[-1]
    spans = np.empty((changes.sum() + height + 2, 3), np.intp)
    inside, run = np.empty(len(spans), np.bool_), 0
    for y in range(-1, height + 1):
        x, start, value = 0, -1, False
        for _ in range(changes[y + 1]):
            while x < width and mask[y, np.uintp(x)] == value:
                x += 1
            spans[run, 0], spans[run, 1], spans[run, 2], inside[run] = y, start, x, value
            run, start, value = run + 1, x, not value
        spans[run, 0], spans[run, 1], spans[run, 2], inside[run] = y, start, width + 1, False
        run += 1
    return spans, inside


@kernel
def find_runs(mask: Bools) -> Runs:
    """Join each run to those of its kind above it; the inside also joins across corners."""
    spans, inside = _spans(mask)
    part, above = np.arange(len(spans)), 0
    for run in range(1, len(spans)):
        y, start, stop = spans[run, 0], spans[run, 1] - inside[run], spans[run, 2] + inside[run]
        while spans[above, 0] < y - 1 or spans[above, 2] < spans[run, 1]:
            above += 1
        other = above
        while spans[other, 0] < y and spans[other, 1] < stop:
            if inside[other] == inside[run] and spans[other, 2] > start:
                a, b = _root(part, other), _root(part, run)
                part[max(a, b)] = min(a, b)
            other += 1
    following, last = np.zeros(len(spans), np.intp), np.arange(len(spans))
    for run in range(len(spans)):
        own = part[run] = part[part[run]]
        if own != run:
            following[last[own]], last[own] = run, run
    return Runs(spans, inside, part, following)


@kernel
def measure_parts(runs: Runs) -> Ints:
    """Rows (part, area, top, bottom, left, right): the pieces, and then the holes."""
    firsts = runs.part == np.arange(len(runs.part))
    pieces, holes = np.flatnonzero(firsts & runs.inside), np.flatnonzero(firsts & ~runs.inside)
    table = np.empty((len(pieces) + len(holes) - 1, 6), np.intp)
    for n in range(len(table)):
        run = pieces[n] if n < len(pieces) else holes[n - len(pieces) + 1]
        row = table[n]
        row[0], row[1], row[2], row[4], row[5] = run, 0, runs.spans[run, 0], runs.spans[run, 1], 0
        while run:
            y, start, stop = runs.spans[run]
            row[1], row[3] = row[1] + stop - start, y + 1
            row[4], row[5] = min(row[4], start), max(row[5], stop)
            run = runs.following[run]
    return table


@kernel
def paint(runs: Runs, part: int, canvas: Bools, x: int, y: int, filled: bool) -> None:
    """Mark a part on a canvas whose first pixel is (x, y); if `filled`, also all that it encloses.

    The run before a part's first belongs to the part that surrounds it.
    """
    run = part
    while run:
        row, start, stop = runs.spans[run]
        beside = runs.part[run + 1]
        if filled and beside and runs.part[beside - 1] == part:
            stop = runs.spans[runs.following[run], 1]
        canvas[row - y, start - x : stop - x] = True
        run = runs.following[run]

"""Coordinate search over a few values of each setting."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Settings = dict[str, Any]
Axis = Sequence[Mapping[str, Any]]
_LEAST_GAIN = 5e-4
_EARLY = 12  # cases, after which a trial that is clearly behind is given up


class CoordinateSearch:
    """Compares settings by their mean merit over `count` cases, and works none out twice."""

    def __init__(self, merit: Callable[[Settings, int], float], count: int) -> None:
        self.merit, self.count = merit, count
        self._seen: dict[str, list[float]] = {}

    def merits(self, settings: Settings, count: int | None = None) -> list[float]:
        count = self.count if count is None else count
        known = self._seen.setdefault(repr(sorted(settings.items())), [])
        known += [self.merit(settings, n) for n in range(len(known), count)]
        return known[:count]

    def lead(self, trial: Settings, best: Settings) -> float:
        for count in (*range(_EARLY, self.count - 3, _EARLY), self.count):
            leads = np.subtract(self.merits(trial, count), self.merits(best, count))
            if leads.mean() + leads.std() / count**0.5 < 0:
                break
        return float(leads.mean())

    def best(self, first: Settings, *others: Settings) -> Settings:
        """The first wins a tie."""
        for other in others:
            first = other if self.lead(other, first) >= _LEAST_GAIN else first
        return first

    def climb(self, start: Settings, axes: Sequence[Axis], patience: int = 0) -> Settings:
        """Along each axis, a list of changes in order, walk from where we are while it helps.

        Each axis must pass through `start`. A walk goes on past `patience` steps that do not help.
        """
        best = start
        for axis in axes:
            here = next(i for i, change in enumerate(axis) if {**best, **change} == best)
            for path in (axis[here + 1 :], axis[:here][::-1]):
                before, misses = best, 0
                for change in path:
                    if self.lead(trial := {**best, **change}, best) >= _LEAST_GAIN:
                        best, misses = trial, 0
                    elif (misses := misses + 1) > patience:
                        break
                if best is not before and not patience:
                    break
        return best


def along(name: str, values: Sequence[Any]) -> list[Settings]:
    return [{name: value} for value in sorted(set(values))]

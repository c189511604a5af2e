"""Coordinate search over a few values of each setting."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from tcrefine.metrics.paired import difference

Settings = dict[str, Any]
Axis = Sequence[Mapping[str, Any]]
FEWEST_SUBJECTS = 3  # fewer say too little about their own spread
_LEAST_GAIN = 5e-4
_EARLY = 12  # cases, after which a trial that is clearly behind is given up


class CoordinateSearch:
    """Compares settings by their mean merit over `count` cases, and works none out twice.

    Given each case's subject, it leaves its start only for a gain that is clear of its noise.
    """

    def __init__(
        self,
        merit: Callable[[Settings, int], float],
        count: int,
        subjects: Sequence[Hashable] | None = None,
    ) -> None:
        self.merit, self.count, self.subjects = merit, count, subjects
        self._seen: dict[str, list[float]] = {}

    def merits(self, settings: Settings, count: int | None = None) -> list[float]:
        count = self.count if count is None else count
        known = self._seen.setdefault(repr(sorted(settings.items())), [])
        known += [self.merit(settings, n) for n in range(len(known), count)]
        return known[:count]

    def _leads(self, trial: Settings, best: Settings) -> bool:
        if self.subjects is not None and len({*self.subjects}) < FEWEST_SUBJECTS:
            return False
        for count in (*range(_EARLY, self.count - 3, _EARLY), self.count):
            leads = np.subtract(self.merits(trial, count), self.merits(best, count))
            if leads.mean() + leads.std() / count**0.5 < 0:
                break
        return bool(leads.mean() >= _LEAST_GAIN)

    def _wins(self, trial: Settings, best: Settings) -> bool:
        if trial == best or not self._leads(trial, best):
            return False
        leads = np.subtract(self.merits(trial), self.merits(best))
        return self.subjects is None or difference(leads[None], np.array(self.subjects)).low > 0

    def best(self, first: Settings, *others: Settings) -> Settings:
        for other in others:
            first = other if self._wins(other, first) else first
        return first

    def _top(self, start: Settings, axis: Axis, patience: int) -> Settings:
        """A start that does not lie on the axis joins it in the middle."""
        on_axis = (n for n, change in enumerate(axis) if {**start, **change} == start)
        here = next(on_axis, len(axis) // 2)
        top = {**start, **axis[here]}
        for path in (axis[here + 1 :], axis[:here][::-1]):
            before, misses = top, 0
            for change in path:
                if self._leads(trial := {**start, **change}, top):
                    top, misses = trial, 0
                elif (misses := misses + 1) > patience:
                    break
            if top is not before and not patience:
                break
        return top

    def climb(self, start: Settings, axes: Sequence[Axis], patience: int = 0) -> Settings:
        """Along each axis, a list of changes in order, walk from where we are while it helps.

        A walk goes on past `patience` steps that do not help.
        """
        for axis in axes:
            start = self.best(start, self._top(start, axis, patience))
        return start


def along(name: str, values: Sequence[Any]) -> list[Settings]:
    return [{name: value} for value in sorted(set(values))]

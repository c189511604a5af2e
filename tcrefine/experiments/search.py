"""Coordinate search over a few values of each setting."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

Settings = dict[str, Any]
_LEAST_GAIN = 5e-4


def climb(
    merit: Callable[[Settings], float], start: Settings, axes: Sequence[Sequence[Mapping[str, Any]]]
) -> tuple[Settings, float]:
    """Along each axis, a list of changes in order, walk from where we are for as long as it helps.

    Each axis must pass through `start`.
    """
    seen: dict[str, float] = {}

    def once(settings: Settings) -> float:
        if (key := repr(sorted(settings.items()))) not in seen:
            seen[key] = merit(settings)
        return seen[key]

    best = start
    for axis in axes:
        here = next(i for i, change in enumerate(axis) if {**best, **change} == best)
        for path in (axis[here + 1 :], axis[:here][::-1]):
            before = best
            for change in path:
                if once(trial := {**best, **change}) < once(best) + _LEAST_GAIN:
                    break
                best = trial
            if best is not before:
                break
    return best, once(best)


def along(name: str, values: Sequence[Any]) -> list[Settings]:
    return [{name: value} for value in sorted(set(values))]

"""An ablation's scores, as a row for each method and as a verdict."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tcrefine.ablation.arms import CONTROL, CURVE, MATCHED, PLAIN, ROWS, WATERSHED
from tcrefine.metrics.paired import Difference, Row, gain, grid_of

METRICS = {"dice": "Dice", "boundary_f": "boundary F"}
_OF_INSTANCES = {"ap50": "AP at 0.5", "ap": "AP from 0.5 to 0.9"}
_OTHERS = ("iou", "hd95", "area_error", "perimeter_error", "right_topology")
_FEWEST_TO_TUNE = 10  # files
# From the plain network to the whole method, each step with the part that it adds.
_STEPS = {
    "post-processing, with any colour head": (CONTROL,),
    "the score's added layers": (MATCHED, "logits_tidied"),
    "the learned score": (WATERSHED,),
    "the geodesic search": (CURVE,),
}


def methods_in(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["method"] for row in rows))


def metrics_of(rows: Sequence[Row]) -> dict[str, str]:
    """The two that tuning raises, and that the verdict goes by."""
    return _OF_INSTANCES if "ap50" in rows[0] else METRICS


def _mean(rows: Sequence[Row], method: str, metric: str) -> float:
    return float(grid_of(rows, method, metric)[0].mean())


def summary_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Means, the median time, and each gain over the control with its error and interval."""
    summary, paired = [], METRICS | metrics_of(rows)
    for method in methods_in(rows):
        line: dict[str, Any] = {"method": method}
        line |= {metric: _mean(rows, method, metric) for metric in (*paired, *_OTHERS)}
        line["seconds"] = float(np.median(grid_of(rows, method, "seconds")[0]))
        for metric in paired:
            names = (f"{metric}_gain{end}" for end in ("", "_error", "_low", "_high"))
            line |= zip(names, gain(rows, method, CONTROL, metric), strict=True)
        summary.append(line)
    return summary


def _merit(rows: Sequence[Row], method: str) -> float:
    return sum(_mean(rows, method, metric) for metric in metrics_of(rows))


def strongest_control(rows: Sequence[Row]) -> str:
    """The plain network is among them, so post-processing that does harm is never the one."""
    return max((m for m in methods_in(rows) if ROWS[m].is_control), key=lambda m: _merit(rows, m))


def _sign(change: Difference) -> int:
    return (change.low > 0) - (change.high < 0)


def _figures(rows: Sequence[Row], over: str) -> str:
    def figure(metric: str, name: str) -> str:
        change = gain(rows, CURVE, over, metric)
        clarity = " (clear)" if _sign(change) else " (within noise)" if change.error > 0 else ""
        return f"{name} by {100 * change.mean:+.1f} points{clarity}"

    return " and ".join(figure(*item) for item in metrics_of(rows).items())


def _opening(rows: Sequence[Row], control: str) -> str:
    changes = [gain(rows, CURVE, control, metric) for metric in metrics_of(rows)]
    if math.isnan(changes[0].error):
        return "One file cannot tell whether the curve helps on this data"
    return {
        (): "The curve makes no clear difference on this data",
        (1,): "The curve helps on this data",
        (-1,): "The curve does harm on this data",
        (-1, 1): "The curve gains in one measure and loses in the other",
    }[tuple(sorted({_sign(change) for change in changes} - {0}))]


def _causes(rows: Sequence[Row]) -> str:
    """Each part is credited with what it adds to the best that was reached without it."""
    reached, present, shares = _merit(rows, PLAIN), methods_in(rows), {}
    for part, methods in _STEPS.items():
        if merits := [_merit(rows, method) for method in methods if method in present]:
            best = max(merits) if CURVE in methods else max(reached, *merits)
            shares[part], reached = 100 * (best - reached), best
    most = max(shares, key=shares.__getitem__)
    if shares[most] < 0.05:
        return "No part adds to the plain network."
    listed = ", ".join(f"{part} {share:+.1f}" for part, share in shares.items())
    return f"Most of the gain comes from {most}. In points of both measures together: {listed}."


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def verdict(rows: Sequence[Row], tuned_on: int) -> str:
    """Only an interval that leaves zero out counts as a gain or a loss. `tuned_on` counts files."""
    control, (scores, files) = strongest_control(rows), grid_of(rows, CURVE, "dice")
    rivals = [
        f"The {ROWS[method].title} is clearly better in {name}."
        for method in methods_in(rows)
        for metric, name in metrics_of(rows).items()
        if ROWS[method].is_control
        and method != control
        and gain(rows, CURVE, method, metric).high < 0
    ]
    sentences = [
        f"{_opening(rows, control)}: against the strongest control, the {ROWS[control].title}, it "
        f"changes {_figures(rows, control)}.",
        *rivals[:2],
        f"Against the plain network as it is, the whole method changes {_figures(rows, PLAIN)}.",
        _causes(rows),
        f"This rests on {_count(len(scores), 'seed')} and {_count(len(set(files)), 'file')}"
        + ", so it leaves out how much a second training would differ" * (len(scores) == 1) + ".",
    ]  # fmt: skip
    if tuned_on < _FEWEST_TO_TUNE:
        sentences.append(
            f"With {_count(tuned_on, 'file')} to tune on, each method mostly keeps its defaults."
        )
    return " ".join(sentences)

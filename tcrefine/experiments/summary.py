"""An ablation's scores, as a row for each method and as a sentence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tcrefine.experiments.statistics import Difference, Row, gain, grid_of

CONTROL, CURVE = "plain_tidied", "curve"
METRICS = {"dice": "Dice", "boundary_f": "boundary F"}
_CLARITY = ("within noise", "clear")
METHODS = {
    "plain": "plain network",
    CONTROL: "plain network, tidied",
    "plain_crf": "plain network with DenseCRF",
    "logits_tidied": "end-to-end model's logits, tidied",
    CURVE: "end-to-end model's curve",
    "without_tangent": "curve without the tangent constraint",
    "without_curvature": "curve without the curvature penalty",
    "without_margin": "curve trained without the energy margin",
    "without_dice": "curve trained without Dice through it",
    "without_likelihood": "curve trained without the likelihood",
}


def methods_in(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(row["method"] for row in rows))


def summary_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Means, the median time, and each gain over the tidied network with its error and interval."""
    summary = []
    for method in methods_in(rows):
        line: dict[str, Any] = {"method": method}
        for metric in (*METRICS, "iou", "hd95"):
            line[metric] = float(grid_of(rows, method, metric)[0].mean())
        line["seconds"] = float(np.median(grid_of(rows, method, "seconds")[0]))
        for metric in METRICS:
            names = (f"{metric}_gain{end}" for end in ("", "_error", "_low", "_high"))
            line |= zip(names, gain(rows, method, CONTROL, metric), strict=True)
        summary.append(line)
    return summary


def _sign(change: Difference) -> int:
    return (change.low > 0) - (change.high < 0)


def verdict(rows: Sequence[Row]) -> str:
    """Only an interval that leaves zero out counts as a gain or a loss."""
    changes = {name: gain(rows, CURVE, CONTROL, metric) for metric, name in METRICS.items()}
    signs = {_sign(change) for change in changes.values()} - {0}
    opening = {
        (): "The curve makes no clear difference on this data",
        (1,): "The curve helps on this data",
        (-1,): "The curve does harm on this data",
        (-1, 1): "The curve gains in one measure and loses in the other",
    }[tuple(sorted(signs))]
    figures = (
        f"{name} by {100 * change.mean:+.1f} points ({_CLARITY[abs(_sign(change))]})"
        for name, change in changes.items()
    )
    rivals = METRICS if "plain_crf" in methods_in(rows) else {}
    beaten = [
        name for metric, name in rivals.items() if gain(rows, CURVE, "plain_crf", metric).high < 0
    ]
    ending = f", but DenseCRF is clearly better in {' and '.join(beaten)}" if beaten else ""
    return f"{opening}: against the tidied network, it changes {' and '.join(figures)}{ending}."

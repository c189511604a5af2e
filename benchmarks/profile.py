"""Where one call's time goes, and how it grows with the image."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import table

_STAGES = {
    "correcting the logits (the head)": "tcrefine.refiner.cost_maps.correct_channels",
    "pieces, skeletons, priors and bands": "tcrefine.refiner.rounds.lay_out",
    "costs": "tcrefine.refiner.costs.score.OrientationScore.cost",
    "source and cut": "tcrefine.geometry.closed.choose_cut",
    "graph": "tcrefine.solver.geodesic.build_graph",
    "march": "tcrefine.solver.geodesic.march",
    "walk back": "tcrefine.solver.geodesic.walk_back",
    "rasterising": "tcrefine.solver.geodesic.winding_number",
    "contours": "tcrefine.refiner.drawing.all_contours",
}


def stage_table(call: Callable[[int], object], repeats: int) -> str:
    seconds: Counter[str] = Counter()
    accepted = []

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **named: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **named)
            seconds[stage] += time.process_time() - start
            accepted.extend([len(result.order)] if stage == "march" else [])
            return result

        return wrapper

    call(0)
    with ExitStack() as patches:
        for stage, name in _STAGES.items():
            patches.enter_context(mock.patch(name, timed(stage, resolve_name(name))))
        timed("all", lambda: [call(i) and None for i in range(repeats)])()
    total = seconds.pop("all")
    seconds["checks, and putting the mask together"] = total - seconds.total()
    rows = [
        [stage, f"{1000 * s / repeats:.1f}", f"{s / total:.0%}"] for stage, s in seconds.items()
    ]
    states = sum(accepted)
    each = 1e9 * seconds["march"] / states
    march = f"The march accepts {states / repeats:,.0f} states a photo, at {each:.0f} ns each."
    return f"{table(['stage', 'mean ms', 'share'], rows)}\n\n{march}"


def plot_sizes(pixels: Sequence[float], seconds: np.ndarray, path: Path) -> None:
    figure = Figure((5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for times, name, colour in zip(
        seconds.T, ("DenseCRF", "tcrefine, photo"), ("#d1495b", "#0a9678"), strict=True
    ):
        axes.loglog(np.divide(pixels, 1e6), times, "o-", color=colour, label=name)
    axes.set(xlabel="megapixels", ylabel="seconds, one thread")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=100)

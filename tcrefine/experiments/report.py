"""An ablation's report: one page that holds its own pictures."""

import base64
import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from tcrefine._files import write_text
from tcrefine._types import Array
from tcrefine.arrays.scans import resize_labels
from tcrefine.experiments.cases import Case
from tcrefine.experiments.plan import Plan
from tcrefine.experiments.statistics import Row, gain, grid_of
from tcrefine.experiments.summary import CONTROL, CURVE, METHODS, METRICS, summary_rows, verdict
from tcrefine.geometry.contours import level_lines

COLOURS = {"label": "#ffe14d", CONTROL: "#ff3b6b", CURVE: "#19ffd2"}
_SIDE = 640


class Example(NamedTuple):
    title: str
    curve: Row
    control: Row
    picture: Image.Image


def picture(case: Case, control: Array, curve: Array) -> Image.Image:
    """The outlines of the label, the tidied network and the curve, on the case's image."""
    pixels = case.image[0].permute(1, 2, 0).numpy()
    if case.slice is not None:
        pixels = pixels[..., [1, 1, 1]]  # the others are its neighbours
    zoom = _SIDE / max(pixels.shape[:2])
    size = max(1, round(pixels.shape[1] * zoom)), max(1, round(pixels.shape[0] * zoom))
    drawing = Image.fromarray((pixels.clip(0, 1) * 225).astype(np.uint8)).resize(size)
    pen, truth = (
        ImageDraw.Draw(drawing),
        resize_labels(case.labels[..., None], pixels.shape)[..., 0],
    )
    for labels, colour in zip((truth, control, curve), COLOURS.values(), strict=True):
        for label in np.unique(labels[labels > 0]):
            for ring in level_lines((labels == label) - np.float32(0.5)):
                pen.line(((ring + 0.5) * zoom).ravel().tolist(), colour, 3)
    return drawing


def _plot(summary: Sequence[Row]) -> Figure:
    others = [row for row in summary if row["method"] != CONTROL][::-1]
    figure = Figure((9, 1.1 + 0.36 * len(others)), layout="constrained")
    for axes, (metric, title) in zip(
        figure.subplots(1, 2, sharey=True), METRICS.items(), strict=True
    ):
        for y, row in enumerate(others):
            mean, low, high = (100 * row[f"{metric}_gain{end}"] for end in ("", "_low", "_high"))
            colour = "#0a9678" if row["method"] == CURVE else "#6b7785"
            axes.plot([low, high], [y, y], mean, y, "o", color=colour, linewidth=2)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(
            title=title, xlabel="points over the tidied network", ylim=(-0.6, len(others) - 0.4)
        )
        axes.set_yticks(range(len(others)), [METHODS[row["method"]] for row in others])
    return figure


def _embedded(drawing: Image.Image | Figure) -> str:
    stream = io.BytesIO()
    if isinstance(drawing, Figure):
        drawing.savefig(stream, format=(kind := "png"), dpi=150)
    else:
        drawing.save(stream, kind := "jpeg", quality=88)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def write_report(
    path: Path,
    rows: Sequence[Row],
    examples: Sequence[Example],
    plan: Plan,
    split: str,
    fallbacks: int,
) -> None:
    """`fallbacks` counts the seeds on which tuning chose the mildest setting."""
    pages = Environment(
        loader=PackageLoader("tcrefine.experiments", "."),
        autoescape=True,
        undefined=StrictUndefined,
    )
    pages.filters["embedded"] = _embedded
    summary, (seeds, cases) = summary_rows(rows), grid_of(rows, CURVE, "dice")[0].shape
    values: dict[str, Any] = {
        "verdict": verdict(rows), "summary": summary, "gain": partial(gain, rows),
        "plot": _plot(summary), "examples": examples, "plan": plan, "split": split, "seeds": seeds,
        "cases": cases, "fallbacks": fallbacks, "name": plan.data.root.resolve().name,
        "methods": METHODS, "metrics": METRICS, "colours": COLOURS,
    }  # fmt: skip
    write_text(path, pages.get_template("report.html").render(values), overwrite=True)

"""An ablation's report: one page that holds its own pictures."""

import base64
import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image

from tcrefine._files import write_text
from tcrefine._types import Array
from tcrefine.ablation.arms import CONTROL, CURVE, ROWS
from tcrefine.ablation.summary import metrics_of, strongest_control, summary_rows
from tcrefine.data.plan import Plan
from tcrefine.evaluation import Case
from tcrefine.io.colours import COLOURS
from tcrefine.io.overlay import Canvas, outlines_of
from tcrefine.io.values.resizing import resize_labels
from tcrefine.metrics.paired import Row, gain, grid_of
from tcrefine.refiner.imaging.filters import three_channels

_SIDE = 640


class Example(NamedTuple):
    title: str
    curve: Row
    control: Row
    picture: Image.Image


def picture(case: Case, control: Array, curve: Array) -> Image.Image:
    """The outlines of the label, a control and the curve, on the case's image."""
    pixels = three_channels(case.maps.costs.image)[0].permute(1, 2, 0).cpu().numpy()
    canvas = Canvas(pixels if case.slice is None else pixels[..., 1:2], _SIDE)  # not its neighbours
    truth = resize_labels(case.labels, pixels.shape)
    for labels, role in ((truth, "label"), (control, "control"), (curve, "curve")):
        canvas.lines(outlines_of(labels.clip(0)), role)
    return canvas.picture


def _plot(summary: Sequence[Row], metrics: dict[str, str]) -> Figure:
    others = [row for row in summary if row["method"] != CONTROL][::-1]
    figure = Figure((9, 1.1 + 0.36 * len(others)), layout="constrained")
    for axes, (metric, title) in zip(
        figure.subplots(1, 2, sharey=True), metrics.items(), strict=True
    ):
        for y, row in enumerate(others):
            mean, low, high = (100 * row[f"{metric}_gain{end}"] for end in ("", "_low", "_high"))
            colour = "#0a9678" if row["method"] == CURVE else "#6b7785"
            axes.plot([low, high], [y, y], mean, y, "o", color=colour, linewidth=2)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.locator_params("x", nbins=5)
        axes.set(
            title=title,
            xlabel="points over the post-processed network",
            ylim=(-0.6, len(others) - 0.4),
        )
        axes.set_yticks(range(len(others)), [ROWS[row["method"]].title for row in others])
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
    verdict: str,
    rows: Sequence[Row],
    examples: Sequence[Example],
    plan: Plan,
    split: str,
    fallbacks: int,
) -> None:
    """`fallbacks` counts the seeds on which no curve beat the best finish without one."""
    pages = Environment(
        loader=PackageLoader("tcrefine.ablation", "."),
        autoescape=True,
        undefined=StrictUndefined,
    )
    pages.filters["embedded"] = _embedded
    summary, (seeds, cases) = summary_rows(rows), grid_of(rows, CURVE, "dice")[0].shape
    values: dict[str, Any] = {
        "verdict": verdict, "summary": summary, "gain": partial(gain, rows),
        "plot": _plot(summary, metrics_of(rows)), "examples": examples, "plan": plan,
        "split": split, "seeds": seeds,
        "cases": cases, "fallbacks": fallbacks, "name": plan.data.root.resolve().name,
        "methods": {name: row.title for name, row in ROWS.items()}, "metrics": metrics_of(rows),
        "colours": COLOURS, "control": strongest_control(rows),
    }  # fmt: skip
    write_text(path, pages.get_template("report.html").render(values), overwrite=True)

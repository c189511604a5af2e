"""`trace` and `follow`: curves from a person's stroke, with no network."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tcrefine._types import Bools
from tcrefine.cli.batch import Task, Writer, run_batch
from tcrefine.cli.flags import options_of
from tcrefine.cli.outputs import OVERLAY, Outcome, run_tasks, save_picture, save_text, task_for
from tcrefine.cli.refine import paired
from tcrefine.inference.following import follow
from tcrefine.inference.tracing import trace
from tcrefine.io.findings import Findings
from tcrefine.io.folders import labels_in, stem
from tcrefine.io.masks import Mask, fit_to
from tcrefine.io.overlay import draw_overlay, shown
from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tcrefine.io.tables import as_csv
from tcrefine.refiner.options import checked_options


def _picture(file: Path, labels: Path | None = None) -> Record:
    image = read(file, labels=labels)
    if len(image.shape) == 3:
        raise ValueError("it is a volume, and a stroke needs a picture. Save one slice by itself.")
    return image


def _read_stroke(path: Path, image: Record, frame: str = "auto") -> Bools:
    """A stroke is whatever covers less of its image, so ink may be light or dark."""
    mask = read_labels(path)
    if mask.volume or not mask.record or mask.record.place:  # it has a place, or no size
        mask = replace(read_labels(path, image, frame=frame), turned=True)
    ink = mask.hard() != 0
    ink = ~ink if ink.mean() > 0.5 and not ink[[0, -1]].mean() < 0.5 else ink
    # As a share of ink, a thin stroke survives shrinking.
    share = fit_to(Mask(ink.astype(np.float32), turned=mask.turned), image, frame).values
    return np.asarray(share > 0.25 * share.max())


def run_trace(arguments: Namespace) -> int:
    files, scribbles = paired(arguments.image, arguments.scribble)
    if arguments.source and len(files) > 1:
        raise ValueError("--source is a point of one image. Leave it out for a folder.")

    def outcome(file: Path, image: Record) -> Outcome:
        stroke = _read_stroke(scribbles.of(file), image, arguments.mask_frame)
        result = trace(
            image.pixels,
            stroke,
            source=arguments.source,
            tangent=arguments.tangent,
            **options_of(arguments),
        )
        return Outcome(image, Findings(result.mask, result.contours), stroke=stroke)

    def plan(file: Path) -> Task:
        image, name = _picture(file, arguments.scribble), stem(file, labels=arguments.scribble)
        return task_for(arguments, image, name, partial(outcome, file, image))

    return run_tasks(arguments, files, plan, labels_in(arguments.scribble))


def _check_table(path: Path) -> None:
    if path.suffix.lower() != ".csv":
        raise ValueError(f"{path.name} cannot hold this result. End its name in .csv.")


def run_follow(arguments: Namespace) -> int:
    checked_options(options_of(arguments))

    def work() -> dict[str, Writer]:
        image = _picture(arguments.image)
        guide = _read_stroke(arguments.guide, image) if arguments.guide else None
        field = read(arguments.direction_field).values if arguments.direction_field else None
        path = follow(
            image.pixels,
            arguments.source,
            arguments.target,
            guide=guide,
            direction_field=field,
            width=arguments.width,
            bright=arguments.shade and arguments.shade == "bright",
            **options_of(arguments),
        )
        rows = [dict(zip(("x", "y", "angle"), row, strict=True)) for row in path.points.tolist()]
        return {
            "": lambda target: save_text(target, as_csv(rows)),
            OVERLAY: lambda target: save_picture(
                target, draw_overlay(shown(image), None, None, [path.points], guide)
            ),
        }

    return run_batch(
        [arguments.image],
        lambda file: Task(stem(file), ".csv", _check_table, [OVERLAY] * arguments.overlay, work),
        out=arguments.out,
        other_inputs=[path for path in (arguments.guide, arguments.direction_field) if path],
        overwrite=arguments.overwrite,
    )

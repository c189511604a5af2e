"""`trace` and `follow`: curves from a person's stroke, with no network."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcrefine._types import Bools
from tcrefine.cli.batch import Command, Job, Work, run_batch
from tcrefine.cli.flags import options_of
from tcrefine.cli.folder import Writer
from tcrefine.cli.outputs import OVERLAY, Outcome, beside, kinds_of, text_writer, write_outputs
from tcrefine.cli.receipts import MASK
from tcrefine.following import follow
from tcrefine.io.findings import Findings
from tcrefine.io.folders import Partners, labels_in, source_files, stem
from tcrefine.io.masks import Mask, fit_to
from tcrefine.io.overlay import draw_overlay, shown
from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tcrefine.io.tables import as_csv
from tcrefine.refiner.options import checked_options
from tcrefine.tracing import trace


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
    scribbles = Partners(arguments.scribble, labels=True)
    files = scribbles.askers_in(arguments.image)
    if len(files) > 1 and labels_in(arguments.scribble) == [arguments.scribble]:
        raise ValueError(
            f"{arguments.image} is a folder, so {arguments.scribble} must be one too, with the "
            "same names."
        )
    if arguments.source and len(files) > 1:
        raise ValueError("--source is a point of one image. Leave it out for a folder.")

    options = options_of(arguments)
    checked_options(options)
    options |= {"source": arguments.source, "tangent": arguments.tangent}

    def plan(file: Path) -> Job:
        sources = source_files(file, labels=arguments.scribble) + source_files(scribbles.of(file))
        return Job(stem(file, labels=arguments.scribble), sources)

    def work(file: Path, _: Sequence[Path]) -> Work:
        image = _picture(file, arguments.scribble)
        stroke = _read_stroke(scribbles.of(file), image, arguments.mask_frame)
        result = trace(image.pixels, stroke, **options)
        return Outcome(image, Findings(result.mask, result.contours), stroke=stroke).work()

    settings = options | {"mask_frame": arguments.mask_frame}
    command = Command("trace", settings, plan, work, kinds_of(arguments))
    return write_outputs(arguments, files, command, labels_in(arguments.scribble))


def run_follow(arguments: Namespace) -> int:
    options = options_of(arguments)
    checked_options(options)
    options |= {name: getattr(arguments, name) for name in ("source", "target", "width")}
    options["bright"] = arguments.shade and arguments.shade == "bright"
    others = [path for path in (arguments.guide, arguments.direction_field) if path]

    def work(file: Path, _: Sequence[Path]) -> Work:
        image = _picture(file)
        guide = _read_stroke(arguments.guide, image) if arguments.guide else None
        field = read(arguments.direction_field).values if arguments.direction_field else None
        points = follow(image.pixels, guide=guide, direction_field=field, **options).points

        def render(kind: str, _: object, table: Path) -> dict[Path, Writer]:
            if table.suffix.lower() != ".csv":
                raise ValueError(f"{table.name} cannot hold this result. End its name in .csv.")
            if kind == MASK:
                rows = [dict(zip(("x", "y", "angle"), p, strict=True)) for p in points.tolist()]
                return {table: text_writer(as_csv(rows))}
            picture = draw_overlay(shown(image), None, None, [points], guide)
            return {beside(table, OVERLAY): picture.save}

        return Work(".csv", render)

    sources = [file for path in (arguments.image, *others) for file in source_files(path)]
    kinds = {"overlay": None} if arguments.overlay else {}
    command = Command("follow", options, lambda file: Job(stem(file), sources), work, kinds)
    return run_batch(
        [arguments.image],
        command,
        out=arguments.out,
        other_inputs=others,
        overwrite=arguments.overwrite,
    )

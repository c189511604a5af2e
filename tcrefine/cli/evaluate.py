"""`evaluate`: scores for predictions or for a checkpoint, against labels."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from tcrefine._files import write_text
from tcrefine._types import Array
from tcrefine.arrays.labels import distinct
from tcrefine.arrays.scans import segment_scan
from tcrefine.cli.batch import for_each, identity
from tcrefine.cli.commands import segment_picture
from tcrefine.cli.parser import options_of
from tcrefine.io.exports import as_csv
from tcrefine.io.folders import Partners, files_in, is_volume, stem
from tcrefine.io.images import read_image
from tcrefine.io.labelled import read_labels
from tcrefine.io.volumes import read_volume
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.metrics import IGNORE, Scores, dice, losing_share, mean_and_error, score_rows

_NAMES = {"dice": "Dice", "iou": "IoU", "boundary_f": "boundary F", "hd95": "HD95 (px)"}


def _segment(file: Path, segmenter: TCSegmenter) -> tuple[Array, Array]:
    if is_volume(file):
        scan = read_volume(file)
        return segment_scan(scan.values, scan.spacing, segmenter)
    before, result = segment_picture(read_image(file).pixels, segmenter)
    return before, result.mask


def _rows(predicted: Array, labels: Array, tolerance: float | None) -> list[dict[str, Any]]:
    if predicted.shape != labels.shape:
        raise ValueError(
            f"the prediction has shape {predicted.shape}, and the label {labels.shape}. Resize it."
        )
    ours, theirs = (distinct(np.maximum(m, 0)) for m in (predicted, labels))
    objects = [values[values > 0] for values in (ours, theirs)]
    if (
        len(objects[0]) == len(objects[1]) == 1
        and 1 in (objects[0][0], objects[1][0])
        and max(ours[-1], theirs[-1]) > 64
    ):
        predicted = (predicted > 0) * objects[1][0]  # one object, painted in two ways
    return score_rows(predicted, labels, tolerance)


def _report(rows: list[dict[str, Any]], volumes: dict[str, float], baseline: str | None) -> str:
    lines = [f"{len(rows)} {'labelled slices' if volumes else 'images'}; mean ± standard error"]
    for key, name in _NAMES.items():
        mean, error = mean_and_error([row[key] for row in rows])
        line = f"{name:<11}{mean:8.4f} ± {error:.4f}"
        if baseline:
            mean, error = mean_and_error([row[key] - row[f"baseline_{key}"] for row in rows])
            line += f"   {mean:+.4f} ± {error:.4f} over {baseline}"
        lines.append(line)
    if baseline:
        share = losing_share([row["dice"] - row["baseline_dice"] for row in rows])
        lines.append(f"{share:.1%} lose over 2 Dice points")
    if "seconds" in rows[0]:
        lines.append(f"{np.median([row['seconds'] for row in rows]):.3f} s each (median)")
    for name, score in volumes.items():
        slices = np.mean([row["dice"] for row in rows if row["name"] == name] or [np.nan])
        lines.append(f"{name}: Dice {slices:.4f} per slice, {score:.4f} in 3D")
    return "\n".join(lines)


def run_evaluate(arguments: Namespace) -> int:
    files, out = files_in(arguments.labels), arguments.out
    if len(files) > 1 and not arguments.inputs.is_dir():
        files = [Partners(arguments.labels).of(arguments.inputs)]
    if out and out.exists():
        if out.is_dir() or identity(out) in map(identity, files + files_in(arguments.inputs)):
            raise ValueError(f"{out} is a folder or an input. Name a new CSV file.")
        if not arguments.overwrite:
            raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")
    inputs = Partners(arguments.inputs)
    others = Partners(arguments.baseline) if arguments.baseline else None
    segmenter = (
        TCSegmenter.load(arguments.checkpoint, **options_of(arguments))
        if arguments.checkpoint
        else None
    )
    rows: list[dict[str, Any]] = []
    volumes: dict[str, float] = {}

    def score(file: Path) -> None:
        labels, start = read_labels(file, arguments.ignore), time.perf_counter()
        if segmenter is None:
            before, after = None, read_labels(inputs.of(file), arguments.ignore)
        else:
            before, after = _segment(inputs.of(file), segmenter)
        seconds = (time.perf_counter() - start) / (labels.shape[2] if labels.ndim == 3 else 1)
        found = [{"name": stem(file), **row} for row in _rows(after, labels, arguments.tolerance)]
        before = read_labels(others.of(file), arguments.ignore) if others else before
        if before is not None:
            for row, other in zip(found, _rows(before, labels, arguments.tolerance), strict=True):
                row |= {f"baseline_{key}": other[key] for key in Scores._fields}
        rows.extend(row | {"seconds": seconds} if segmenter else row for row in found)
        if labels.ndim == 3:
            volumes[stem(file)] = dice((after > 0) & (labels != IGNORE), labels > 0)

    failures = for_each(files, score)
    if rows:
        print(
            _report(
                rows, volumes, "the baseline" if others else "the network" if segmenter else None
            )
        )
        if out:
            write_text(out, as_csv(rows), overwrite=arguments.overwrite)
    return int(failures > 0 or not rows)

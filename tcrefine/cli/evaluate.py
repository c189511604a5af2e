"""`evaluate`: scores for predictions or for a checkpoint, against labels."""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tcrefine._files import write_text
from tcrefine._types import Array
from tcrefine.arrays.labels import VOID, distinct
from tcrefine.arrays.scans import segment_scan
from tcrefine.cli.batch import for_each, identity
from tcrefine.cli.commands import segment_picture, stored_labels
from tcrefine.cli.parser import options_of
from tcrefine.io.exports import as_csv
from tcrefine.io.folders import Partners, files_in, is_volume, stem
from tcrefine.io.images import read_image
from tcrefine.io.labelled import comparable_labels
from tcrefine.io.masks import Mask, fit_to, read_mask
from tcrefine.io.matching import in_style_of, same_objects
from tcrefine.io.volumes import Volume, read_mask_volume, read_volume
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.metrics import IGNORE, Scores, dice, losing_share, mean_and_error, score_rows

_NAMES = {"dice": "Dice", "iou": "IoU", "boundary_f": "boundary F", "hd95": "HD95 (px)"}


class _Label(NamedTuple):
    mask: Mask
    grid: Volume | None = None  # a volume's, on which its predictions are laid


def _read(path: Path, kind: str, grid: Volume | None = None, shape: tuple[int, ...] = ()) -> _Label:
    if not is_volume(path):
        return _Label(read_mask(path, kind, shape))
    volume = read_mask_volume(path, grid, kind)
    return _Label(Mask(volume.values, volume=True), volume)


def _segment(
    file: Path, read_label: Callable[..., _Label], segmenter: TCSegmenter, frame: str
) -> tuple[_Label, Array, Array, float]:
    """The label laid on the image, the network's labels, the refined ones, and seconds a slice."""
    if is_volume(file):
        scan = read_volume(file)
        label, start = read_label(scan), time.perf_counter()
        before, after = segment_scan(scan.values, scan.spacing, segmenter)
        return label, before, after, (time.perf_counter() - start) / after.shape[2]
    picture = read_image(file)
    label = _Label(fit_to(read_label(shape=picture.pixels.shape).mask, picture, frame))
    start = time.perf_counter()
    before, result = segment_picture(picture.pixels, segmenter)
    return label, before, result.mask, time.perf_counter() - start


def _rows(predicted: Array, labels: Array, tolerance: float | None) -> list[dict[str, Any]]:
    if predicted.shape != labels.shape:
        raise ValueError(
            f"the prediction has shape {predicted.shape}, and the label {labels.shape}. Resize it."
        )
    return score_rows(same_objects(predicted, labels), labels, tolerance)


def _spread(error: float) -> str:
    return f" ± {error:.4f}" if np.isfinite(error) else ""


def _report(rows: list[dict[str, Any]], volumes: dict[str, float], baseline: str | None) -> str:
    lines = [f"{len(rows)} {'labelled slices' if volumes else 'images'}; mean ± standard error"]
    for key, name in _NAMES.items():
        mean, error = mean_and_error([row[key] for row in rows])
        line = f"{name:<11}{mean:8.4f}{_spread(error)}"
        if baseline:
            mean, error = mean_and_error([row[key] - row[f"baseline_{key}"] for row in rows])
            line += f"   {mean:+.4f}{_spread(error)} over {baseline}"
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

    # Probabilities are what a prediction may hold; its label still holds labels.
    label_kind = "auto" if arguments.mask_kind == "soft" else arguments.mask_kind
    classes = segmenter.config.classes if segmenter else 1

    def predicted(source: Partners, file: Path, label: _Label) -> Array:
        shape = label.mask.values.shape
        mask = _read(source.of(file), arguments.mask_kind, label.grid, shape).mask
        return comparable_labels(
            in_style_of(mask, label.mask), arguments.ignore, folder=source.path
        )

    def score(file: Path) -> None:
        read_label = partial(_read, file, label_kind)
        if segmenter is None:
            label = read_label()
            before, after, seconds = None, predicted(inputs, file, label), 0.0
        else:
            label, before, after, seconds = _segment(
                inputs.of(file), read_label, segmenter, arguments.mask_frame
            )
            before, after = (stored_labels(found, segmenter).values for found in (before, after))
        # A prediction shows that there are several classes, unless it uses 255 as a label itself.
        seen = distinct(after)
        count = max(classes, 0 if VOID in seen else int(np.count_nonzero(seen > 0)))
        labels = comparable_labels(
            label.mask, arguments.ignore, classes=count, folder=arguments.labels
        )
        if segmenter and VOID in (segmenter.config.labels or ()):  # a class, to this model
            labels = label.mask.hard().astype(np.int32)
        found = [{"name": stem(file), **row} for row in _rows(after, labels, arguments.tolerance)]
        before = predicted(others, file, label) if others else before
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

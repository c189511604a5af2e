"""`tcrefine train` with every label of the paper's two kinds of data, beside the shipped models."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.models import trained
from benchmarks.paired import column, gain
from benchmarks.report import RUNS, Row, cached_rows, published_rows, report, table
from tcrefine import TCSegmenter
from tcrefine.data.pairs import data_folder, pairs_in, read_pair
from tcrefine.io.folders import stem
from tcrefine.metrics import dice, score_rows

_SHIPPED = {"msra": "photo", "heart": "atrium"}
# Each run's set and flags.
_RUNS = {
    "msra-head": ("msra", "--colour-head"),
    "heart-0": ("heart", ""),
    "heart-from-atrium": ("heart", "--from atrium --steps 600"),
}
_KEYS = ("dice", "boundary_f")


def _predicted(checkpoint: str | Path, data: str, split: str) -> list[Row]:
    """A row for each photo or labelled slice, from the mask that `tcrefine segment` writes."""
    model, rows = TCSegmenter.load(checkpoint), []
    for pair in pairs_in(data_folder(data) / split)[0]:
        mask, labels = model.predict(pair.image).mask, read_pair(pair).labels > 0
        whole = {"dice_3d": dice(mask, labels)} if labels.ndim == 3 else {}
        rows += [{"name": stem(pair.image), **row, **whole} for row in score_rows(mask, labels)]
    return rows


def _rows(name: str, data: str, flags: str | None, split: str) -> list[Row]:
    """With no `flags`, the `name` is a shipped model's."""

    def measure() -> list[Row]:
        checkpoint = name if flags is None else trained(name, data, flags) / "model.safetensors"
        path = RUNS / "all-labels" / f"{name}-{split}.csv"
        return cached_rows(path, partial(_predicted, checkpoint, data, split))

    return published_rows(f"all-labels-{name}.csv", split, measure)


def _patients(rows: list[Row]) -> str:
    if "dice_3d" not in rows[0]:
        return ""
    groups = ([r for r in rows if r["name"] == name] for name in np.unique(column(rows, "name")))
    return ", ".join(f"{column(g, 'dice').mean():.3f}/{g[0]['dice_3d']:.3f}" for g in groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_RUNS, default=list(_RUNS))
    arguments, lines = parser.parse_args(), []
    for name in arguments.only:
        data, flags = _RUNS[name]
        rows = _rows(name, data, flags, arguments.split)
        shipped = _rows(_SHIPPED[data], data, None, arguments.split)
        means = " / ".join(f"{column(rows, key).mean():.3f}" for key in _KEYS)
        gains = " / ".join(gain(rows, shipped, key) for key in _KEYS)
        command = f"`{f'{data} {flags}'.strip()}`"
        lines.append([command, means, f"`{_SHIPPED[data]}`: {gains}", _patients(rows)])
    header = ["`tcrefine train`", "Dice / F", "over", "patients: per slice/in 3D"]
    report(arguments.split, "all-labels", table(header, lines))


if __name__ == "__main__":
    main()

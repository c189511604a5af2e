"""What `tcrefine train` gives: with its defaults, with each encoder, and with more images."""

import argparse
import json
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import spearmanr

from benchmarks.hiding import hidden
from benchmarks.models import scores, trained
from benchmarks.photos import photos
from benchmarks.report import RUNS, Row, report, table
from tcrefine import TCSegmenter
from tcrefine.ablation.summary import metrics_of
from tcrefine.data.pairs import data_folder, pairs_in
from tcrefine.metrics import gain, grid_of

# Each set with its labels, its seeds, and its other flags.
_DEFAULTS = {
    "polyps-32": ("polyps", 32, 3, ""),
    "polyps-400": ("polyps", 400, 1, ""),
    "breast-16": ("breast", 16, 3, ""),
    "fetal-8": ("fetal", 8, 3, ""),
    "msra-250": ("msra", 250, 1, ""),
    "nuclei-32": ("nuclei", 32, 1, "--instances"),
}
_ENCODERS = ("dinov2-small", "sam2.1-hiera-tiny", "tu-resnet18")
_POOL, _UNLABELLED, _STEPS = 160, 240, 1000  # the last is what 32 labels get
_HIDDEN = ("polyps-32", "breast-16", "fetal-8")


def _seeded(
    name: str, data: str, labels: int, seeds: int, flags: str, split: str, **more: Any
) -> list[Row]:
    return [
        row | {"seed": seed}
        for seed in range(seeds)
        for row in scores(
            f"{name}-{seed}", data, f"--labels {labels} --seed {seed} {flags}", split, **more
        )
    ]


def _means(rows: list[Row], method: str = "curve") -> str:
    return " / ".join(f"{grid_of(rows, method, key)[0].mean():.3f}" for key in metrics_of(rows))


def _gains(rows: list[Row], over: str) -> str:
    return " / ".join(str(gain(rows, "curve", over, key)) for key in metrics_of(rows))


def _over(rows: list[Row], others: list[Row]) -> str:
    """One model's curve over another's."""
    theirs = [row | {"method": "other"} for row in others if row["method"] == "curve"]
    return _gains(rows + theirs, "other")


def _rank(rows: list[Row]) -> str:
    """Spearman's ρ between confidence and the first metric, as a mean over seeds."""
    if "confidence" not in rows[0]:
        return ""
    keys = (next(iter(metrics_of(rows))), "confidence")
    seeds = zip(*(grid_of(rows, "curve", key)[0] for key in keys), strict=True)
    return f"{np.mean([spearmanr(*both)[0] for both in seeds]):.2f}"


def defaults(arguments: argparse.Namespace) -> str:
    lines = []
    for name in arguments.only:
        data, labels, seeds, flags = _DEFAULTS[name]
        seeds = min(seeds, arguments.seeds)
        rows = _seeded(name, data, labels, seeds, flags, arguments.split)
        gains = (_gains(rows, other) for other in ("tidied", "watershed"))
        lines.append([f"`{data}`, {labels}", seeds, f"**{_means(rows)}**", *gains, _rank(rows)])
    return table(
        [
            "set, labels",
            "seeds",
            "curve",
            "over its network, tidied",
            "watershed",
            "confidence, ρ",
        ],
        lines,
    )


def hiding(arguments: argparse.Namespace) -> str:
    """The models are those tuned on images as they are."""
    lines = []
    for name in _HIDDEN:
        data, labels, seeds, flags = _DEFAULTS[name]
        seeds = min(seeds, arguments.seeds)
        rows = _seeded(name, data, labels, seeds, flags, arguments.split, altered=hidden)
        gains = (_gains(rows, other) for other in ("tidied", "watershed"))
        lines.append([f"`{data}`, {labels}", seeds, _means(rows), *gains])
    return table(["set, labels", "seeds", "curve", "over tidied", "watershed"], lines)


def encoders(arguments: argparse.Namespace) -> str:
    """Times are taken side by side, on the same images."""
    flags = {
        "polyps-32": "",
        **{f"polyps-32-{name}": f"--encoder {name}" for name in arguments.encoders},
    }
    models = {
        name: TCSegmenter.load(
            trained(f"{name}-0", "polyps", f"--labels 32 {more}") / "model.safetensors"
        )
        for name, more in flags.items()
    }
    torch.set_num_threads(1)
    times = {name: [] for name in models}
    for photo in photos("val", "polyps")[:12]:
        for name, model in models.items():
            start = time.process_time()
            model.predict(photo.image)
            times[name].append(time.process_time() - start)
    lines = [
        [
            f"`{models[name].config.encoder.replace('facebook/', '')}`",
            _means(_seeded(name, "polyps", 32, 1, more, arguments.split)),
            f"{np.median(times[name][1:]):.2f}",
        ]
        for name, more in flags.items()
    ]
    return table(["encoder", "Dice / F", "seconds an image"], lines)


def _unused(labels: int, most: int) -> tuple[list[Path], list[Path], Path]:
    """The first seed's training images of `polyps`, some of the others, and its model's folder."""
    root, run = data_folder("polyps"), trained(f"polyps-{labels}-0", "polyps", f"--labels {labels}")
    used = [root / name for name in json.loads((run / "split.json").read_text())["train"]]
    others = sorted({pair.image for pair in pairs_in(root / "train")[0]} - {*used})
    return used, [others[n] for n in np.random.default_rng(0).permutation(len(others))[:most]], run


def unlabelled(arguments: argparse.Namespace) -> str:
    folder = RUNS / "train" / "unlabelled"
    folder.mkdir(parents=True, exist_ok=True)
    for image in _unused(32, _UNLABELLED)[1]:
        shutil.copyfile(image, folder / image.name)
    flags = {"polyps-32": "", "polyps-32-unlabelled": f"--steps {_STEPS} --unlabelled {folder}"}
    without, taught = (
        _seeded(name, "polyps", 32, 1, more, arguments.split) for name, more in flags.items()
    )
    lines = [
        ["without", _means(without), ""],
        [f"with {_UNLABELLED}", _means(taught), _over(taught, without)],
    ]
    return table(["unlabelled images", "Dice / F", "Δ"], lines)


def _least_sure() -> Path:
    """A data folder with 16 labels, and the 16 of a pool that their model is least sure of."""
    root, folder = data_folder("polyps"), RUNS / "train" / "least-sure"
    if not (folder / "val").exists():
        used, pool, run = _unused(16, _POOL)
        model = TCSegmenter.load(run / "model.safetensors")
        chosen = used + sorted(pool, key=lambda image: model.predict(image).confidence)[:16]
        for pair in pairs_in(root / "train")[0]:
            for part, file in (("images", pair.image), ("masks", pair.mask)):
                (folder / "train" / part).mkdir(parents=True, exist_ok=True)
                if pair.image in chosen:
                    shutil.copyfile(file, folder / "train" / part / file.name)
        (folder / "val").symlink_to((root / "val").resolve())
    return folder


def loop(arguments: argparse.Namespace) -> str:
    """A seed's choice of 32 labels holds its choice of 16, so that is the random arm."""
    first, random = (_seeded(f"polyps-{n}", "polyps", n, 1, "", arguments.split) for n in (16, 32))
    rows = scores("polyps-least-sure", "polyps", "", arguments.split, source=_least_sure)
    sure = [row | {"seed": 0} for row in rows]
    lines = [
        ["16", _means(first), ""],
        ["and 16 at random", _means(random), ""],
        [f"and the 16 least sure of {_POOL}", _means(sure), _over(sure, random)],
    ]
    return table(["labels", "Dice / F", "over random"], lines)


_TABLES: dict[str, Callable[[argparse.Namespace], str]] = {
    f.__name__: f for f in (defaults, hiding, encoders, unlabelled, loop)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=list(_TABLES))
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_DEFAULTS, default=list(_DEFAULTS))
    parser.add_argument("--encoders", nargs="+", default=_ENCODERS, help="beside the default")
    parser.add_argument("--seeds", type=int, default=3, help="at most")
    arguments = parser.parse_args()
    for name in arguments.tables:
        report(arguments.split, name, _TABLES[name](arguments))


if __name__ == "__main__":
    main()

"""Models from `tcrefine train`, and each image's scores with and without the curve."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.report import ROOT, RUNS, Row, cached_rows, published_rows
from tcrefine import TCSegmenter
from tcrefine._types import Array
from tcrefine.data.inventory import take_inventory
from tcrefine.data.pairs import data_folder
from tcrefine.evaluation import Case, Method, cases_of, score
from tcrefine.geometry.shapes import Shapes, with_shapes
from tcrefine.networks.cache import FeatureCache
from tcrefine.training.fitting import on_device
from tcrefine.training.runs import tuning_of

_GAP, _NARROWEST = 4, 48  # pixels: from the object to a crop beside it, and that crop's least side
_EMPTY_EVERY = 3  # a draw takes a third of the images, so three draws take them all


def alone(data: str, scored: str | None = None) -> Path:
    """A folder with the set's `train` and no `val`, so that `--labels` counts every label.

    Its `test` is the set's split that is to be `scored`.
    """
    root = RUNS / "alone" / (f"{data}-{scored}" if scored else data)
    root.mkdir(parents=True, exist_ok=True)
    for name, split in {"train": "train", "test": scored}.items():
        if split and not (root / name).exists():
            (root / name).symlink_to((data_folder(data) / split).resolve())
    return root


def autocast(device: str) -> torch.autocast:
    """The precision of `train`, for a benchmark's own loop: bfloat16, where the hardware has it."""
    settings, place = on_device({}, device)
    return torch.autocast(place.type, torch.bfloat16, settings["precision"] == "bf16-mixed")


def command(*words: object, code: Path = ROOT) -> dict[str, float]:
    """Run `tcrefine` on one thread. Returns its CPU time and its peak of resident memory."""
    process = subprocess.Popen(
        [sys.executable, "-m", "tcrefine", *map(str, words)],
        cwd=code,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"tcrefine {words[0]} failed.")
    minutes = (usage.ru_utime + usage.ru_stime) / 60
    return {"minutes": minutes, "gigabytes": usage.ru_maxrss * 1024e-9}


def trained(name: str, data: Path, flags: str = "") -> Path:
    """The run's folder. It resumes, and a finished one is left as it is."""
    folder = RUNS / "train" / name
    if not (folder / "cost.json").exists():
        is_whole = not folder.exists()
        cost = command("train", data.resolve(), "-o", folder, *flags.split())
        (folder / "cost.json").write_text(
            json.dumps(cost if is_whole else dict.fromkeys(cost, math.nan))
        )
    return folder


def cost_of(folder: Path) -> dict[str, float]:
    return json.loads((folder / "cost.json").read_text())


def _beside(image: Array, label: Array) -> Array | None:
    """The largest part of the image that lies wholly above, below or beside the objects."""
    (top, left), (bottom, right) = (f(np.argwhere(label), axis=0) for f in (np.min, np.max))
    strips = [
        image[: max(top - _GAP, 0)],
        image[bottom + 1 + _GAP :],
        image[:, : max(left - _GAP, 0)],
        image[:, right + 1 + _GAP :],
    ]
    return max((s for s in strips if min(s.shape[:2]) >= _NARROWEST), key=np.size, default=None)


def _rows(folder: Path, data: str, split: str, seed: int) -> list[Row]:
    """The curve is `predict`'s. The post-processed controls get the same promised shapes."""
    model, tuned = TCSegmenter.load(folder / "model.safetensors"), tuning_of(folder)
    config, rows = model.config, list[Row]()
    found = take_inventory(data_folder(data), instances=config.instances, only=split)
    shapes = Shapes({}, config.connected, config.solid)
    cache = model.backbone.cache = FeatureCache(folder / "cache")  # an image is encoded once
    printed = tuned.estimate["scores"].get("dice", []) if tuned.estimate else []
    run = dict(zip(("printed", "printed_low", "printed_high"), printed, strict=False))

    def control(options: dict[str, float], case: Case) -> Array:
        return with_shapes(case.post_processed(**options), shapes)

    methods: dict[str, Method] = {"network": Case.network_labels}
    methods["tidied"] = partial(control, tuned.tidy)
    methods |= {"watershed": partial(control, tuned.flooded)} if tuned.flooded else {}
    for number, pair in enumerate(found.splits["train"]):
        result, (record, labels, *_) = model.predict(pair.image), found.read(pair)
        curve = {"curve": lambda _, mask=result.mask: mask.astype(np.int32)}
        own = score(methods | curve, cases_of(found, pair, model.pipeline))
        empty = _beside(record.values, labels) if number % _EMPTY_EVERY == seed else None
        low, high = result.intervals.get((1,), (math.nan, math.nan))
        more = {
            "confidence": result.confidence,
            "true_area": np.count_nonzero(labels),
            "area": np.count_nonzero(result.mask),
            "area_low": low,
            "area_high": high,
            "false_find": math.nan if empty is None else float(model.predict(empty).mask.any()),
        }
        rows += [{k: v for k, v in row.items() if k != "seconds"} | more | run for row in own]
        cache.clear()
    return rows


def scores(
    name: str, data: str, flags: str, split: str, seed: int, source: Callable[[], Path]
) -> list[Row]:
    """Of a model trained on the folder that `source` makes, on that `split` of the set."""

    def measure() -> list[Row]:
        folder = trained(f"{name}-{seed}", source(), f"{flags} --seed {seed}")
        return cached_rows(folder / f"{split}.csv", partial(_rows, folder, data, split, seed))

    rows = published_rows(f"train-{name}-{seed}.csv", split, measure)
    return [row | {"seed": seed} for row in rows]

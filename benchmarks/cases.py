"""One network's logits on a data set, and the scores of any way to finish them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.photos import photos
from benchmarks.report import Row
from tcrefine import Contour, TCSegmenter
from tcrefine._types import Array, Bools
from tcrefine.data.pairs import Pair, data_folder, pairs_in, read_pair
from tcrefine.geometry.contours import signed_area
from tcrefine.inference.pixels import as_batch
from tcrefine.inference.scans import main_cluster, surveyed
from tcrefine.inference.slices import preprocess
from tcrefine.io.folders import stem
from tcrefine.metrics import dice, score_rows

# From logits (1, 1, H, W) and an image (1, 3, H, W) to a mask, and its contours if it has any.
Method = Callable[[Tensor, Tensor], tuple[Bools, list[Contour]]]


@dataclass(frozen=True)
class Case:
    """A photo, or a patient with one input for each slice."""

    name: str
    inputs: list[tuple[Tensor, Tensor]]
    labels: Array
    assemble: Callable[[list[Bools]], Array]


def _patient(pair: Pair, segmenter: TCSegmenter) -> Case:
    scan = read_pair(pair)
    slices = surveyed(segmenter.pipeline, preprocess(segmenter.preparation, scan.record))
    images = [slices.stack.planes(z)[None] for z in range(len(slices))]
    logits = (
        map(segmenter.network_logits, images) if slices.logits is None else slices.logits.split(1)
    )

    def assemble(masks: list[Bools]) -> Array:
        mask = np.stack(masks, 2)
        mask = mask & main_cluster(mask, mask) if segmenter.preparation.window else mask
        return slices.restored(mask.astype(np.uint8))

    return Case(stem(pair.image), list(zip(logits, images, strict=True)), scan.labels, assemble)


@cache
@torch.no_grad()
def cases(data: str, split: str, checkpoint: Path) -> list[Case]:
    segmenter = TCSegmenter.load(checkpoint)
    if data == "heart":
        return [_patient(pair, segmenter) for pair in pairs_in(data_folder(data) / split)[0]]
    batches = [(photo, as_batch(photo.image)) for photo in photos(split)]
    return [
        Case(p.name, [(segmenter.network_logits(x), x)], p.label, lambda m: m[0])
        for p, x in batches
    ]


@torch.inference_mode()
def measure(method: Method, on: list[Case]) -> list[Row]:
    """A row for each photo or labelled slice. `pieces` counts contours of 100 pixels or more."""
    method(*on[0].inputs[len(on[0].inputs) // 2])
    rows = []
    for case in on:
        results, seconds = [], []
        for logits, image in case.inputs:
            start = time.thread_time()
            results.append(method(logits, image))
            seconds.append(time.thread_time() - start)
        mask = case.assemble([mask for mask, _ in results])
        for row in score_rows(mask, case.labels):
            z = int(row.get("slice", 0))
            large = [c.status for c in results[z][1] if abs(signed_area(c.points)) >= 100]
            row |= {"seconds": seconds[z], "pieces": len(large), "ok": large.count("ok")}
            rows.append(
                {"name": case.name, **row}
                | ({"dice_3d": dice(mask > 0, case.labels > 0)} if mask.ndim == 3 else {})
            )
    return rows

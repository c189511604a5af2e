"""A segmenter's result for a record."""

import warnings
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from tcrefine.arrays.pixels import as_batch
from tcrefine.arrays.scans import segment_scan
from tcrefine.io.records import Record
from tcrefine.layer.outputs import hard_labels
from tcrefine.metrics import label_scores


def channels_of(model: Any) -> int | None:
    return None


def predict(model: Any, image: Record) -> Any:
    labels, probability, contours = model.config.labels or (), None, []
    numbers = [int(v[1:], 16) if isinstance(v, str) else v for v in labels]
    table = np.array([0, *(numbers or range(1, max(model.config.classes, 2)))])
    if len(image.shape) == 3:
        if model.config.spacing is None:
            warnings.warn(
                "this checkpoint was not made for scans; try --checkpoint atrium", stacklevel=1
            )
        before, after = segment_scan(image.values[..., 0], image.spacing, model)  # type: ignore
    else:
        with torch.inference_mode():
            out = model(as_batch(image.pixels))
        before, after = (
            t[0].numpy() for t in (hard_labels(out.network_logits, 0), hard_labels(out.mask))
        )
        probability = out.mask[0].permute(1, 2, 0).numpy()
        contours = [replace(c, label=int(table[c.label])) for c in out.contours[0]]
    table = table if labels or model.config.classes > 1 else table > 0
    before, after = table[before.astype(int)], table[after.astype(int)]
    return SimpleNamespace(
        mask=after,
        start=before,
        network=before,
        contours=contours,
        names={},
        coloured=bool(labels) and isinstance(labels[0], str),
        instances=False,
        confidence=label_scores(after, before).dice,
        probability=after > 0 if probability is None else probability,
    )

"""What people use today: DenseCRF, and GrabCut."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from tcrefine._files import write_text
from tcrefine._types import Bools, Floats
from tcrefine.ablation import crf
from tcrefine.ablation.crf import Crf
from tcrefine.metrics import Scores


def dense_crf(image: Floats, logits: Floats, settings: Crf) -> Bools:
    return settings.labels(image, logits[None]) > 0


def tuned_crf(path: Path, score: Callable[[Crf], list[Scores]], start: Crf) -> Crf:
    """Search in steps of 1.6, and keep the result in `path`.

    The merit is Dice plus a sixth of boundary F, the ratio in which the two usually gain.
    """
    if not path.exists():
        print(f"Tuning {path.name}", flush=True)
        best = crf.tuned_crf(
            lambda trial, _: float(np.mean([s.dice + s.boundary_f / 6 for s in score(trial)])),
            1,
            start,
            1.6,
        )
        rounded = {name: round(value, 3) for name, value in best._asdict().items()}
        write_text(path, json.dumps(rounded) + "\n", overwrite=False)
    return Crf(**json.loads(path.read_text()))


def grab_cut(image: Floats, scribble: Bools) -> Bools:
    """Sure object within 2 px of the scribble, likely within 10, and a frame of sure background."""
    import cv2

    cv2.setNumThreads(1)
    cv2.setRNGSeed(0)
    distance = ndimage.distance_transform_edt(~scribble)
    labels = np.select([distance <= 2, distance <= 10], [cv2.GC_FGD, cv2.GC_PR_FGD], cv2.GC_PR_BGD)
    labels = np.pad(labels.astype(np.uint8), 4, constant_values=cv2.GC_BGD)
    pixels = np.pad((image * 255 + 0.5).astype(np.uint8), ((4, 4), (4, 4), (0, 0)), mode="edge")
    cv2.grabCut(
        pixels, labels, None, np.zeros((1, 65)), np.zeros((1, 65)), 5, cv2.GC_INIT_WITH_MASK
    )
    pieces, _ = ndimage.label(labels[4:-4, 4:-4] & 1, np.ones((3, 3)))
    return np.isin(pieces, pieces[scribble])


def as_logits(mask: Bools | Floats) -> Floats:
    return (
        np.where(mask, 4.0, -4.0)
        if mask.dtype == bool
        else special.logit(mask.clip(1e-5, 1 - 1e-5))
    )

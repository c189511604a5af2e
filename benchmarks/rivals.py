"""What people use today: DenseCRF, and GrabCut."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from tcrefine._files import write_text
from tcrefine._types import Bools, Floats
from tcrefine.metrics import Scores


class Crf(NamedTuple):
    temperature: float = 3.0
    smooth_weight: float = 3.0
    distance: float = 60.0
    colour: float = 13.0
    colour_weight: float = 6.0


def dense_crf(image: Floats, logits: Floats, settings: Crf) -> Bools:
    """Five mean-field iterations, on an image (H, W, 3) in [0, 1] and logits (H, W)."""
    from pydensecrf import densecrf

    height, width = logits.shape
    z = logits.ravel().astype(np.float32) / settings.temperature
    crf = densecrf.DenseCRF2D(width, height, 2)
    crf.setUnaryEnergy(np.stack([np.zeros_like(z), -z]))
    crf.addPairwiseGaussian(3, settings.smooth_weight)
    pixels = np.ascontiguousarray(image * 255 + 0.5, np.uint8)
    crf.addPairwiseBilateral(settings.distance, settings.colour, pixels, settings.colour_weight)
    return np.array(crf.inference(5))[1].reshape(height, width) > 0.5


def tuned_crf(path: Path, score: Callable[[Crf], list[Scores]], start: Crf) -> Crf:
    """Scale each setting by 1.6 for as long as that helps, and keep the result in `path`.

    The merit is Dice plus a sixth of boundary F, the ratio in which the two usually gain.
    """

    @cache
    def merit(settings: Crf) -> float:
        return float(np.mean([s.dice + s.boundary_f / 6 for s in score(settings)]))

    if not path.exists():
        print(f"Tuning {path.name}", flush=True)
        best = start
        for name in (
            "temperature",
            "distance",
            "colour",
            "colour_weight",
            "smooth_weight",
            "temperature",
        ):
            for factor in (1.6, 1 / 1.6):
                before = best
                while (
                    merit(trial := best._replace(**{name: getattr(best, name) * factor}))
                    > merit(best) + 1e-4
                ):
                    best = trial
                if best != before:
                    break
        write_text(
            path,
            json.dumps({k: round(v, 3) for k, v in best._asdict().items()}) + "\n",
            overwrite=False,
        )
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

"""`refine`: any mask, refined on its image."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from tcrefine._types import Array
from tcrefine.arrays.labels import (
    VOID,
    encode_labels,
    encode_probabilities,
    filled,
    ignored,
    softness,
)
from tcrefine.arrays.pixels import as_batch, unit_image
from tcrefine.geometry.contours import Contour
from tcrefine.layer.checkpoint import Location, bundled_names
from tcrefine.layer.outputs import hard_labels
from tcrefine.layer.refiner import TCGeodesicRefiner

DEFAULT_CHECKPOINT = "photo"


@dataclass(eq=False)
class Result:
    """One image's result.

    Attributes:
        mask: (H, W), hard, with the input's labels and type; bool for one channel of
            probabilities and for `trace`.
        contours: Its contours, by label and then largest first.
    """

    mask: Array
    contours: list[Contour]


@lru_cache
def _built_in(name: str | None) -> TCGeodesicRefiner:
    return TCGeodesicRefiner().eval() if name is None else TCGeodesicRefiner.load(name)


def open_refiner(refiner: TCGeodesicRefiner | Location | None) -> TCGeodesicRefiner:
    if isinstance(refiner, TCGeodesicRefiner):
        return refiner
    if refiner is None or refiner in bundled_names():
        return _built_in(refiner)
    return TCGeodesicRefiner.load(refiner)  # never cached: a file may change


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = np.asarray(mask)
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    elif values.shape == (1, *shape[:2]):
        values = values[0]
    ranks = (2, 3) if values.dtype.kind == "f" else (2,)
    if values.dtype.kind not in "buif" or values.ndim not in ranks or values.shape[:2] != shape[:2]:
        raise ValueError(
            f"mask is {values.dtype} with shape {values.shape}, and the image has shape {shape}. "
            f"Give labels or probabilities of shape {shape[:2]}, or probabilities (H, W, classes)."
        )
    return values


def refine(
    image: ArrayLike,
    mask: ArrayLike,
    *,
    refiner: TCGeodesicRefiner | Location | None = DEFAULT_CHECKPOINT,
    ignore: int | None = VOID,
    **options: Any,
) -> Result:
    """Refine a mask on its image.

    Args:
        image: (H, W) or (H, W, channels), integer or float, in any range.
        mask: (H, W) of bool or integer labels with background 0. A float mask is probabilities,
            (H, W) or (H, W, classes).
        refiner: A refiner, a checkpoint's name or path, or None for the untrained one.
        ignore: Beside other labels, this one marks pixels that are unknown. They keep it.
        **options: Any of `tcrefine.Options`.
    """
    pixels = unit_image(image)
    given, unknown = _checked_mask(mask, np.shape(image)), None
    if given.dtype.kind == "f":
        logits, labels = encode_probabilities(given)
    else:
        if given.dtype == np.uint8 and ignore is not None and softness(given) == 1:
            raise ValueError(
                "mask is an integer array, so its values are labels, but they look like soft grey. "
                "Divide it by 255 for probabilities, or pass ignore=None if they are labels."
            )
        unknown = ignored(given, ignore)
        logits, labels = encode_labels(filled(given, unknown))

    module = open_refiner(refiner)
    device = module.settling.device
    with torch.inference_mode():
        out = module(
            logits.to(device), as_batch(pixels).to(device), **{**options, "multilabel": False}
        )
    hard = labels[hard_labels(out.mask)[0].cpu().numpy()]
    if unknown is not None:
        hard[unknown] = ignore
    return Result(hard, [replace(c, label=int(labels[c.label])) for c in out.contours[0]])

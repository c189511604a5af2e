"""`refine`: any mask, refined on its image."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.checkpoint import Location, bundled_names, read_checkpoint
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.landmarks import one_warning
from tcrefine.inference.instances import refine_instances
from tcrefine.inference.pixels import as_batch
from tcrefine.inference.results import Result
from tcrefine.inference.slices import preprocess
from tcrefine.inference.windows import Window, place_options, seen_from, warn_off_labels
from tcrefine.io.records import Record
from tcrefine.io.values.labels import VOID, filled, ignored, softness
from tcrefine.refiner.module import TCGeodesicRefiner
from tcrefine.refiner.options import REFINER_OPTIONS, check_used, takes_options
from tcrefine.refiner.outputs import RefinerOutput, hard_labels
from tcrefine.refining.guard import supported
from tcrefine.refining.labels import (
    FEW_CLASSES,
    Classes,
    contours_around,
    encode_labels,
    encode_probabilities,
    hard_logits,
)
from tcrefine.refining.redrawing import redraw
from tcrefine.segmenter import TCSegmenter

Refiner = TCGeodesicRefiner | TCSegmenter | Location | None

DEFAULT_CHECKPOINT = "photo"
_FEW_VALUES = 50_000_000  # the most classes times pixels that one softmax is used for


def _loaded(location: Location) -> TCGeodesicRefiner | TCSegmenter:
    config = read_checkpoint(location, "refiner").config
    whole = "backbone" in config and config["refiner"].get("features")
    return (TCSegmenter if whole else TCGeodesicRefiner).load(location)


@lru_cache
def _built_in(name: str | None) -> TCGeodesicRefiner | TCSegmenter:
    return TCGeodesicRefiner().eval() if name is None else _loaded(name)


def open_refiner(refiner: Refiner) -> TCGeodesicRefiner | TCSegmenter:
    """A whole model only where its score reads its network's features."""
    if isinstance(refiner, TCSegmenter):
        return refiner if refiner.refiner.features else refiner.refiner
    if isinstance(refiner, TCGeodesicRefiner):
        return refiner
    if refiner is None or refiner in bundled_names():
        return _built_in(refiner)
    return _loaded(refiner)  # never cached: a file may change


def check_options(module: TCGeodesicRefiner | TCSegmenter, options: dict[str, Any]) -> None:
    """Refuse an option that is wrong, or that this refiner would ignore."""
    if isinstance(module, TCSegmenter):
        check_used(options, module.pipeline.options(**options), learned=True)
    else:
        check_used(options, module.options_with(**options), learned=bool(module.features))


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


@torch.inference_mode()
def _refine_classes(
    module: TCGeodesicRefiner, pixels: Floats, classes: Classes, options: dict[str, Any]
) -> tuple[Array, list[Contour]]:
    """A few classes compete over the whole image. Many are instances, each refined where it is."""
    device, count = next(module.parameters()).device, len(classes.labels)

    def run(logits: Tensor, part: Floats, **local: Any) -> RefinerOutput:
        chosen = {**options, **local, "multilabel": False}
        return module(logits.to(device), as_batch(part).to(device), **chosen)

    logits = classes.soft_logits
    if logits is None and count <= max(2, min(FEW_CLASSES, _FEW_VALUES // classes.numbers.size)):
        logits = hard_logits(classes.numbers, count)
    if logits is not None:
        out = run(logits, pixels)
        return hard_labels(out.mask)[0].cpu().numpy(), out.contours[0]

    maps = place_options(module.options, options, classes.numbers.shape)
    warn_off_labels(maps, classes.numbers)

    def refine_one(window: Window, mask: Bools) -> tuple[Floats, list[Contour]]:
        out = run(hard_logits(mask, 2), pixels[window], **seen_from(window, maps))
        return out.mask[0, 0].cpu().numpy(), out.contours[0]

    return refine_instances(classes.numbers, refine_one)


def _guarded(
    module: TCGeodesicRefiner, pixels: Floats, classes: Classes, options: dict[str, Any]
) -> tuple[Array, list[Contour]]:
    index, contours = _refine_classes(module, pixels, classes, options)
    steered = place_options(module.options, options, classes.numbers.shape)
    if steered or module.options_with(**options).preset:
        return index, contours
    kept = supported(pixels, classes.numbers, index, soft=classes.soft_logits is not None)
    return (index, contours) if kept is index else (kept, contours_around(kept))


@takes_options({k: v for k, v in REFINER_OPTIONS.items() if k != "multilabel"}, stored=True)
@one_warning()
def refine(
    image: ArrayLike | Record,
    mask: ArrayLike,
    *,
    refiner: Refiner = DEFAULT_CHECKPOINT,
    ignore: int | None = VOID,
    guard: bool = True,
    **options: Any,
) -> Result:
    """Refine a mask on its image.

    An outline moves only where the image gives a reason, so a good mask comes back as it was.

    Args:
        image: (H, W) or (H, W, channels), integer or float, in any range.
        mask: (H, W) of bool or integer labels with background 0, which may be classes or
            thousands of instances. A float mask is probabilities, (H, W) or (H, W, classes).
        refiner: A refiner, a checkpoint's name or path, or None for the untrained one. A trained
            model, or its file, redraws the mask with its own score.
        ignore: Beside other labels, this one marks pixels that are unknown. They keep it.
        guard: If false, the curves are taken even where the image gives no reason for them. They
            always are with a trained model, the paper's preset, landmarks or a map of your own.
        **options: See `tcrefine.Options`.
    """
    record = image if isinstance(image, Record) else Record.of_array(image)
    if record is not image and record.unknown is not None:
        raise ValueError("The image holds NaN or infinity. Replace them, say with np.nan_to_num.")
    given, unknown = _checked_mask(mask, record.shape), None
    if given.dtype.kind == "f":
        classes = encode_probabilities(given)
    else:
        if given.dtype == np.uint8 and ignore is not None and softness(given) == 1:
            raise ValueError(
                "mask is an integer array, so its values are labels, but they look like soft grey. "
                "Divide it by 255 for probabilities, or pass ignore=None if they are labels."
            )
        unknown = ignored(given, ignore)
        classes = encode_labels(filled(given, unknown))

    check_options(module := open_refiner(refiner), options)
    if isinstance(module, TCSegmenter):
        slices = preprocess(module.preparation, record)
        index, contours = redraw(module.pipeline, slices, 0, classes, options)
    else:
        draw = _guarded if guard else _refine_classes
        index, contours = draw(module, record.pixels, classes, options)
    hard = classes.labels[index]
    if unknown is not None:
        hard[unknown] = ignore
    return Result(hard, [replace(c, label=int(classes.labels[c.label])) for c in contours])

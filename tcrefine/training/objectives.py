"""The parts of the loss for one batch."""

import copy
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.data.views import Sample
from tcrefine.geometry.contours import Contour
from tcrefine.losses.geodesic import GeodesicLoss
from tcrefine.refiner.finish import tied
from tcrefine.refiner.imaging.filters import dilated
from tcrefine.refiner.outputs import RefinerOutput
from tcrefine.refiner.warp import Warp
from tcrefine.segmenter import SegmenterOutput, TCSegmenter

_DEPTH_WEIGHT, _AT_CONTACT, _CONTACT_REACH = 6.0, 8.0, 3
_SOME = slice(4, None, 8)  # of a patch's slices


class Stage(NamedTuple):
    """What this step trains."""

    objective: str
    rough_share: float
    bend: float
    network: bool
    refiner: bool
    curves: bool


def _only(loss: GeodesicLoss, *names: str) -> GeodesicLoss:
    part = copy.copy(loss)
    part.weights = {name: weight * (name in names) for name, weight in loss.weights.items()}
    return part


def _depth_part(depth: Tensor | None, batch: Sample) -> dict[str, Tensor]:
    """Few pixels lie where instances touch, and those alone decide whether they are told apart."""
    if depth is None:
        return {}
    contact = dilated(batch["target"] - batch["parted"] > 0.2, _CONTACT_REACH)
    weight = batch["weight"].float() * (1 + _AT_CONTACT * contact)
    entropy = F.binary_cross_entropy_with_logits(depth.float(), batch["depth"].float(), weight)
    return {"depth": _DEPTH_WEIGHT * entropy}


def _on_rough_masks(
    segmenter: TCSegmenter, batch: Sample, count: int, stage: Stage, keywords: dict[str, Any]
) -> RefinerOutput:
    """The refiner's output, where the first `count` images have rough masks for logits."""
    if "rough" not in batch:
        raise ValueError("rough_share needs rough masks: set rough_masks=True on the data.")
    image, refiner = batch["image"], segmenter.refiner
    colours = segmenter.preparation.colours(image)
    if count == len(image) and not (stage.network or refiner.features):
        return refiner(batch["rough"], colours, **keywords)
    own, features, depth = segmenter.run_network(image, encoded=batch.get("encoded", ()))
    logits = torch.cat([batch["rough"][:count], own[count:]])
    grid = {"grid": segmenter.grid} if refiner.features else {}
    out = refiner(logits, colours, features=features, **grid, **keywords)
    return SegmenterOutput(**vars(out), network_logits=own, depth=depth)


def _on_some_slices(
    segmenter: TCSegmenter, image: Tensor, keywords: dict[str, Any]
) -> SegmenterOutput:
    """A 3D network sees a whole patch. Neighbouring slices would teach the refiner the same."""
    own, features, _ = segmenter.run_network(image)
    assert features is not None
    logits, colours = own[_SOME], segmenter.preparation.colours(image[_SOME])
    out = segmenter.refiner(
        logits, colours, features=features[_SOME], grid=segmenter.grid, **keywords
    )
    return SegmenterOutput(**vars(out), network_logits=own)


def _refiner_parts(
    out: RefinerOutput, loss: GeodesicLoss, batch: Sample, names: list[str]
) -> dict[str, Tensor]:
    """Between instances the outlines have a gap, though the pixels are all foreground."""
    target, weight = batch["target"], batch["weight"]
    if "parted" not in batch:
        return _only(loss, "pixel", *names).parts(out, target, weight)
    parts = _only(loss, *names).parts(out, batch["parted"], weight)
    pixel = loss.weights["pixel"] * loss.on_logits(out.logits, target, weight)
    return parts | {"pixel": parts["pixel"] + pixel}


def loss_parts(
    segmenter: TCSegmenter, loss: GeodesicLoss, batch: Sample, stage: Stage
) -> tuple[dict[str, Tensor], list[list[Contour]] | None]:
    """And the contours, if any were drawn."""
    image, encoded, refiner = batch["image"], batch.get("encoded", ()), segmenter.refiner
    truth = batch["target"], batch["weight"]
    if stage.objective == "network" or not stage.refiner:
        later = stage.objective != "network"
        own, features, depth = segmenter.run_network(image, encoded=encoded, features=later)
        pixel = loss.on_logits(own, *truth)
        if later:  # DDP waits for every parameter that will train
            pixel = tied(pixel, refiner, own if features is None else features)
        return _depth_part(depth, batch) | {"pixel": pixel}, None

    curves = stage.objective == "curve" and stage.curves
    keywords: dict[str, Any] = {"curves": curves}
    in_3d = bool(segmenter.preparation.depth and refiner.features)
    if stage.bend and refiner.features:
        keywords["warp"] = Warp(stage.bend, getattr(segmenter.backbone, "in_place", 0))
    if rough := round(stage.rough_share * len(image)):
        out = _on_rough_masks(segmenter, batch, rough, stage, keywords)
    elif in_3d:
        out = _on_some_slices(segmenter, image, keywords)
        batch = batch | {"target": truth[0][_SOME], "weight": truth[1][_SOME]}
    else:
        out = segmenter(image, encoded=encoded, **keywords)

    names = {"matched": [], "pixel": ["likelihood", "dice"]}.get(
        stage.objective, ["likelihood", "dice", "margin"] if curves else ["likelihood"]
    )
    parts = _refiner_parts(out, loss, batch, names)
    if isinstance(out, SegmenterOutput):
        parts |= _depth_part(out.depth, batch)
        # If the refiner sees other logits, or changes them, the network's own could get worse.
        changes = refiner.correction is not None or refiner.is_residual
        if stage.network and (rough or in_3d or changes):
            parts["network"] = loss.on_logits(out.network_logits, *truth)
    return parts, out.contours if curves else None

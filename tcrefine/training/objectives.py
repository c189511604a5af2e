"""The parts of the loss for one batch."""

import copy
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.data.views import Sample
from tcrefine.geometry.contours import Contour
from tcrefine.losses.geodesic import GeodesicLoss
from tcrefine.refiner.finish import tied
from tcrefine.refiner.imaging.filters import dilated
from tcrefine.refiner.outputs import RefinerOutput
from tcrefine.refiner.parts import TRAINING_OPTIONS
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.bending import bent

_DEPTH_WEIGHT, _AT_CONTACT, _CONTACT_REACH = 6.0, 8.0, 3


class Schedule(NamedTuple):
    """What this step trains."""

    objective: str
    rough_share: float
    bend: float
    network: bool
    score: bool
    end_to_end: bool


def _only(loss: GeodesicLoss, *names: str) -> GeodesicLoss:
    part = copy.copy(loss)
    part.weights = {name: weight * (name in names) for name, weight in loss.weights.items()}
    return part


def _depth_loss(depth: Tensor, batch: Sample) -> Tensor:
    """Few pixels lie where instances touch, and those alone decide whether they are told apart."""
    contact = dilated(batch["target"] - batch["parted"] > 0.2, _CONTACT_REACH)
    weight = batch["weight"].float() * (1 + _AT_CONTACT * contact)
    entropy = F.binary_cross_entropy_with_logits(depth.float(), batch["depth"].float(), weight)
    return _DEPTH_WEIGHT * entropy


def _with_rough(own: Tensor | None, batch: Sample, count: int) -> Tensor:
    if "rough" not in batch:
        raise ValueError("rough_share needs rough masks: set rough_masks=True on the data.")
    return batch["rough"] if own is None else torch.cat([batch["rough"][:count], own[count:]])


def _refiner_parts(
    out: RefinerOutput, loss: GeodesicLoss, batch: Sample, names: list[str]
) -> dict[str, Tensor]:
    """Between instances the score sees a gap, though the pixels are all foreground."""
    target, weight = batch["target"], batch["weight"]
    if "parted" not in batch:
        return _only(loss, *names).parts(out, target, weight)
    parts = _only(loss, *set(names) - {"likelihood", "margin"}).parts(out, target, weight)
    outlines = _only(loss, *set(names) & {"likelihood", "margin"}).parts(
        out, batch["parted"], weight
    )
    return {name: part + outlines[name] for name, part in parts.items()}


def loss_parts(
    segmenter: TCSegmenter, loss: GeodesicLoss, batch: Sample, step: Schedule
) -> tuple[dict[str, Tensor], list[list[Contour]] | None]:
    """And the contours, if any were drawn."""
    image, truth, refiner = batch["image"], (batch["target"], batch["weight"]), segmenter.refiner
    rough, parts = round(step.rough_share * len(image)), {}
    own = features = None
    if step.network or refiner.features or rough < len(image):
        own, features, depth = segmenter._outputs(
            image, batch.get("encoded", ()), tap=step.objective != "network"
        )
        if depth is not None:
            parts["depth"] = _depth_loss(depth, batch)
    if step.objective == "network" or not step.score:
        assert own is not None
        pixel = loss.on_logits(own, *truth)
        if step.objective != "network":  # DDP waits for every parameter that will train
            pixel = tied(pixel, refiner, own if features is None else features)
        return parts | {"pixel": pixel}, None

    logits = _with_rough(own, batch, rough) if rough else own
    assert logits is not None
    if step.bend and features is not None:
        in_place = getattr(segmenter.backbone, "in_place", 0)
        if not step.end_to_end:
            beliefs, edges = features.split([features.shape[1] - in_place, in_place], 1)
            logits, features = logits.detach(), torch.cat([beliefs.detach(), edges], 1)
        logits, features = bent(logits, features, step.bend, in_place)
    curves = step.objective == "curve" and step.end_to_end
    options = segmenter._options(TRAINING_OPTIONS if refiner.features else {})
    out = refiner(
        logits, segmenter.preparation.colours(image), features=features, curves=curves, **options
    )

    changed = refiner.correction is not None or refiner.is_residual
    names = ["pixel"] * (changed or not step.bend) + ["likelihood"] * (step.objective != "matched")
    names += ["dice", "margin"] if curves else ["dice"] * (step.objective == "pixel")
    parts |= _refiner_parts(out, loss, batch, names)
    # If the refiner sees other logits, or changes them, the network's own could get worse.
    if step.network and own is not None and (rough or changed or step.bend):
        parts["network"] = loss.on_logits(own, *truth)
    return parts, out.contours if curves else None

"""The model that a run starts from."""

import copy
from dataclasses import replace

from tcrefine.data.plan import Plan, Start
from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.running import is_frozen
from tcrefine.refiner.correction.head import Head
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.module import TCGeodesicRefiner
from tcrefine.segmenter import TCSegmenter

_DECODER_CHANNELS = 64
_FINER_IN_3D = 2  # the curves' grid over the voxels; a score has half of it


def start_of(segmenter: TCSegmenter | None) -> Start | None:
    if segmenter is None:
        return None
    return Start(segmenter.config, is_frozen(segmenter.backbone), segmenter.refiner.options.nested)


def has_trained_score(segmenter: TCSegmenter) -> bool:
    score = segmenter.refiner.score
    return isinstance(score, LearnedScore) and bool(score.out.weight.any())


def add_colour_head(segmenter: TCSegmenter) -> None:
    """That of `photo`, unless it has its own. It has learned to mend any network's logits."""
    if segmenter.refiner.correction is None:
        segmenter.refiner.correction = TCGeodesicRefiner.load("photo").correction


def new_segmenter(
    plan: Plan, start: TCSegmenter | None, *, residual: bool = False, download: bool = True
) -> TCSegmenter:
    """A model with a learned score, and whichever of the start's weights still fit it."""
    data = plan.data
    # A tile may be all of one thing, so its places are not measured against each other.
    new = BackboneConfig(plan.encoder, _DECODER_CHANNELS, context=plan.looks_twice)
    new = replace(new, feature_layer="edges") if plan.preparation.depth else new
    before = start.config if start else new
    config = replace(
        before,
        classes=data.classes,
        labels=None if data.labels == tuple(range(1, data.classes)) else tuple(data.shown_labels),
        names=data.class_names,
        instances=data.instances,
        mirrored=plan.style.mirror,
        never_empty=all(file.keys for file in data.facts_in("train")),
        trained_on=tuple(
            sorted({*before.trained_on, *(file.mark for file in data.facts_in("train"))})
        ),
        preparation=plan.preparation,
        connected=plan.shapes.connected,
        solid=plan.shapes.solid,
        calibration=None,
    )
    if config.feature_layer is None:
        raise ValueError("The curve's cost needs the network's features. Name a feature_layer.")
    own = copy.deepcopy(start.backbone) if start and config.architecture is None else None
    if own is not None and data.instances != before.instances:
        raise ValueError(
            "Instances need a depth channel, which your network lacks. Use an architecture."
        )
    same = start is not None and (
        own is not None or before.preparation.planes == plan.preparation.planes
    )
    config = config if same else replace(config, mean=new.mean)  # its length counts the channels
    segmenter = TCSegmenter(
        network=own,
        mean=before.mean if same else None,
        std=before.std if same else None,
        pretrained=plan.pretrained and download and start is None,
        stored=(config, start._sources() if start else ()),
    )
    if (given := segmenter.config.classes) != data.classes and (given, data.classes) != (2, 1):
        raise ValueError(
            f"Your network gives {given} channel(s), and the data needs {data.classes}."
        )
    head = start is not None and isinstance(start.refiner.correction, Head)
    segmenter.refiner = TCGeodesicRefiner(
        features=segmenter.refiner.features,
        head=head,
        residual=residual,
        nested=plan.shapes.nested or None,
        grid=_FINER_IN_3D * plan.size if plan.preparation.depth else None,
        second_look="auto" if plan.looks_twice else False,
    )
    if start is not None:
        shapes = {
            name: getattr(value, "shape", None) for name, value in segmenter.state_dict().items()
        }
        same_role = has_trained_score(start) and start.refiner.is_residual == residual
        fitting = {
            name: value
            for name, value in start.state_dict().items()
            if name in shapes and shapes[name] == getattr(value, "shape", None)
            and (same_role or not name.startswith("refiner.score."))
        }  # fmt: skip
        segmenter.load_state_dict(fitting, strict=False)
        if plan.start and plan.start.frozen:
            segmenter.backbone.requires_grad_(False)
    return segmenter

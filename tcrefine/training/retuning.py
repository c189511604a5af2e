"""`tune`: a model's options, chosen on labelled images."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from tcrefine.checkpoint import Location
from tcrefine.data.facts import Key
from tcrefine.data.inventory import Inventory, some, take_inventory
from tcrefine.data.meaning import Ignore
from tcrefine.data.pairs import data_folder
from tcrefine.networks.config import BackboneConfig
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.models import has_trained_score
from tcrefine.training.tuning import Tuned
from tcrefine.training.validation import validate


class Tuning(NamedTuple):
    """What `tune` chose."""

    options: dict[str, Any]
    # Dice and boundary F of the "network", its "tidied" logits, any "watershed" and the "curve".
    # For instances they are AP at an IoU of 0.5, and from 0.5 to 0.9.
    scores: dict[str, list[float]]


def _with_classes_of(config: BackboneConfig, data: Inventory) -> Inventory:
    """Each class as the model numbers it: by its name or, with none, by its label."""
    if config.classes <= 2 and not data.keys:
        return data
    present = {key for file in data.facts.values() for key in file.keys}
    labels = config.label_values
    keys: tuple[Key, ...] = (
        config.names if config.names and present & {*config.names} else (*labels,)
    )
    if unknown := sorted(map(str, present - {*keys})):
        raise ValueError(
            f"The masks hold the class(es) {some(unknown)}, and the model knows "
            f"{some([*map(str, keys)])}. Label them as its training masks were."
        )
    return replace(data, keys=keys)


def retuned(model: TCSegmenter, data: Location, **reading: Any) -> Tuned:
    """`reading` says how labels are read, as for `take_inventory`."""
    if not isinstance(model, TCSegmenter):
        raise TypeError(
            f"tune needs a TCSegmenter, not a {type(model).__name__}. Load a file with "
            "TCSegmenter.load, or wrap your network with TCSegmenter.from_smp or TCSegmenter."
        )
    config = model.config
    binary = config.classes == 1 and not config.instances
    if config.classes > 1 and reading.get("kind", "auto") == "auto":
        reading["kind"] = "labels"  # so that its classes are never taken for objects
    reading |= {"binary": binary, "instances": config.instances}
    found = take_inventory(
        data_folder(data), **reading, axis=config.preparation.slice_axis, only="val"
    )
    found = _with_classes_of(config, found)
    pairs = found.splits["train"]
    seen = {found.subjects[pair] for pair in pairs if found.facts[pair].mark in config.trained_on}
    if not (fresh := [pair for pair in pairs if found.subjects[pair] not in seen]):
        warnings.warn(
            "The model was trained on all these subjects, so they tune it badly and give no score.",
            stacklevel=3,
        )
    refiner = model.refiner
    search = not refiner.is_residual and (not refiner.features or has_trained_score(model))
    result = validate(model, found, dict.fromkeys(fresh or pairs, model.pipeline), search=search)
    if not result.scores:
        raise ValueError("There is nothing to tune on: no slice is labelled. Add one.")
    if not fresh:
        model.config = replace(model.config, calibration=None)
    return result if fresh else result._replace(estimate=None)


def tune(
    model: TCSegmenter,
    data: Location,
    *,
    ignore: Ignore = "auto",
    mask_kind: str = "auto",
    mask_frame: str = "auto",
    groups: Location | None = None,
) -> Tuning:
    """Change a model's options where labelled images show a clear gain, and calibrate it.

    Args:
        model: Any segmenter, also one around your own network and refiner. Its weights stay,
            and it runs on its own device.
        data: A folder with images/ and masks/, or with train/ and val/, of which val/ is used.
            Images that `tcrefine train` trained this model on are left out.
        ignore: The label that means "unknown", or None. By default 255, where there are classes.
        mask_kind: "labels", "soft" or "instances", where the masks alone cannot say.
        mask_frame: Whether masks were drawn on photos as "displayed" or as "stored".
        groups: A pattern or a CSV table that says which files show one subject, or "none".

    Returns:
        The `options` that were set, and the `scores` on those images.
    """
    found = retuned(model, data, ignore=ignore, kind=mask_kind, frame=mask_frame, groups=groups)
    return Tuning(found.options, found.scores)

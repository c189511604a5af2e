"""What the held-out files say about a model: its options, its score, and its intervals.

Each file is scored as `segment` would give it, by a model that has not trained on its subject, and
under options that were not tuned on it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from tcrefine._types import Array
from tcrefine.data.inventory import Inventory
from tcrefine.data.pairs import Pair
from tcrefine.evaluation import in_turn, tuning_cases
from tcrefine.inference.intervals import Region, calibration_from, in_region, lack_of, sizes_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.predicting import predict_classes
from tcrefine.metrics import IGNORE, class_dice, difference, instance_scores, score_rows
from tcrefine.metrics.pixels import known_part
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.fitting import progress_bar
from tcrefine.training.search import Settings
from tcrefine.training.tuning import Tuned, present_options, tuned

_PARTS = 3  # of the subjects: each is scored under the options that the others choose
_MOST_FILES, _MOST_PIXELS = 64, 2e8
_TITLES = {
    "dice": "Dice", "dice_3d": "3D Dice", "boundary_f": "boundary F",
    "ap50": "AP at 0.5", "ap": "AP from 0.5 to 0.9",
}  # fmt: skip


def _file_scores(found: Array, labels: Array, *, instances: bool) -> dict[str, float]:
    """As `tcrefine evaluate` gives them: none where there was nothing, and nothing was found."""
    if not (overlaps := class_dice(found, labels)):
        return {}
    if instances:
        scores = instance_scores(found, labels)
        return {"ap50": scores.ap50, "ap": scores.ap}
    boundary_f = np.mean([row["boundary_f"] for row in score_rows(found, labels)] or [0])
    name = "dice" if labels.ndim == 2 else "dice_3d"
    return {name: float(np.mean([*overlaps.values()])), "boundary_f": float(boundary_f)}


def _judged(
    data: Inventory, pair: Pair, pipeline: Pipeline, settings: Settings
) -> tuple[dict[str, float], dict[Region, float] | None]:
    """A file's scores, and the errors of its sizes unless much of its label is unknown."""
    record, labels, *_ = data.read(pair)
    options, classes = pipeline.options(**settings), pipeline.config.classes
    (result,) = predict_classes(replace(pipeline, batch_size=1), [record], options)
    found = record.from_stored(result.mask)
    scores = _file_scores(found, labels, instances=data.instances)
    if np.count_nonzero(found[labels == IGNORE]) > np.count_nonzero(found) / 4:
        return scores, None
    known, probability = known_part(found, labels), record.from_stored(result.probability)
    sizes = sizes_of(known, result.contours, probability, options.nested or {}, pipeline.config)
    true = {region: np.count_nonzero(in_region(labels, region, classes)) for region in sizes}
    return scores, {region: size.error(int(true[region])) for region, size in sizes.items()}


def _estimate(data: Inventory, scores: Mapping[Pair, dict[str, float]]) -> dict[str, Any] | None:
    if not (scores := {pair: own for pair, own in scores.items() if own}):
        return None
    subjects, found = np.array([data.subjects[pair] for pair in scores]), {}
    # The folds' models share training files, so their errors are alike (Nadeau and Bengio, 2003).
    wider = (
        math.sqrt(1 + len(scores) / (len(data.splits["train"]) - len(data.folds[0])))
        if data.folds
        else 1
    )
    for name in next(iter(scores.values())):
        mean, _, low, _ = difference(np.array([[own[name] for own in scores.values()]]), subjects)
        reach = wider * (mean - low)
        found[name] = [
            mean,
            *([] if math.isnan(reach) else [max(mean - reach, 0), min(mean + reach, 1)]),
        ]
    return {
        "files": len(scores),
        "subjects": len({*subjects}),
        "folds": len(data.folds),
        "scores": found,
    }


def validate(
    model: TCSegmenter, data: Inventory, unseen: Mapping[Pair, Pipeline], *, search: bool
) -> Tuned:
    """Tune and calibrate `model`. `unseen` gives each held-out file a model like it."""
    if not (cases := tuning_cases(data, unseen)):
        return Tuned({}, {}, False, {})
    found, subjects = tuned(cases, search=search), sorted({case.subject for case in cases})

    @cache
    def without(part: int) -> Settings:
        others = [case for case in cases if case.subject not in subjects[part::_PARTS]]
        return tuned(others or cases, search=search).options

    scores, errors, pixels = {}, [], 0
    pairs, changed = (
        in_turn(data, [*unseen])[:_MOST_FILES],
        found.options != present_options(cases[0]),
    )
    with progress_bar("Scoring", len(pairs), "file") as bar:
        for pair in pairs:
            settings, subject = found.options, data.subjects[pair]
            if changed and subject in subjects:
                settings = without(subjects.index(subject) % _PARTS)
            scores[pair], own = _judged(data, pair, unseen[pair], settings)
            errors += [] if own is None else [own]
            bar.update()
            if (pixels := pixels + math.prod(data.facts[pair].shape)) > _MOST_PIXELS:
                break
    model.refiner.set_options(**found.options)
    model.config = replace(model.config, calibration=calibration_from(errors))
    return found._replace(estimate=_estimate(data, scores))


def summary(found: Tuned, calibration: Mapping[str, Any] | None, *, searched: bool) -> str:
    lines = []
    if estimate := found.estimate:
        files, subjects = estimate["files"], estimate["subjects"]
        lines.append(f"Score on {files} held-out file(s) of {subjects} subject(s)")
        for name, (mean, *ends) in estimate["scores"].items():
            interval = (
                "95% interval {:.3f} to {:.3f}".format(*ends)
                if ends
                else "one subject gives no interval"
            )
            lines.append(f"  {_TITLES[name]:19}{mean:.3f}  ({interval})")
        if estimate["folds"]:
            lines.append(
                "It is that of the folds' models, which had fewer labels and steps, so the stored "
                "model tends to do a little better."
            )
    elif not found.scores:
        lines.append("No file could be held out, so there is no score. Label another subject.")
    if searched and found.scores and not found.helps:
        lines.append("No curve beat the best post-processing on these images.")
    stored = ", ".join(f"{name}={value}" for name, value in found.options.items())
    return "\n".join(filter(None, [*lines, lack_of(calibration), stored and f"Stored {stored}"]))

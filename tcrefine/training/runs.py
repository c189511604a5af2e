"""One model, fitted and tuned. Each stage leaves a file, so that a run resumes after it."""

import math
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ProgressBar
from torch.utils.data import Dataset

from tcrefine.data.pairs import Pair
from tcrefine.data.patches import Patches
from tcrefine.data.views import Sample, Views
from tcrefine.inference.pipeline import Pipeline
from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.networks.running import has_frozen_part, is_frozen
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.data import SegmentationData
from tcrefine.training.fitting import RESUME_POINT, Progress, fit, listed, quiet, resumable
from tcrefine.training.folders import (
    FOLDS,
    MODEL,
    SPLIT,
    TUNING,
    UNTUNED,
    check_whole,
    read_json,
    write_json,
)
from tcrefine.training.forks import Forks
from tcrefine.training.job import Job
from tcrefine.training.models import add_colour_head, new_segmenter
from tcrefine.training.module import SegmenterModule
from tcrefine.training.recipe import first_options, recipe_for
from tcrefine.training.samples import Encoded
from tcrefine.training.tuning import Tuned
from tcrefine.training.validation import validate

_RESUME_EVERY = 50  # steps
_FOLD_STEPS = 0.4  # of the stored model's


def _samples(
    job: Job,
    segmenter: TCSegmenter,
    held: Collection[Pair],
    trainer: L.Trainer,
) -> Dataset[Sample]:
    plan, config, pairs = job.plan, segmenter.config, job.plan.data.splits["train"]
    # Views are encoded once for all folds, and a fold then passes over those of its own files.
    is_shared = has_frozen_part(segmenter.backbone) and not plan.preparation.depth
    readers = [partial(plan.data.read, p) for p in pairs if is_shared or p not in held]
    given = readers, plan.preparation, config.classes, plan.style
    if plan.preparation.depth:
        return Patches(*given)
    views = Views(*given, scans=plan.scans, instances=config.instances)
    if not is_shared:
        return views
    count = plan.batch_size if job.trainer.get("fast_dev_run") else plan.views(len(views))
    encoded = Encoded(views, segmenter.pipeline, job.view_seed, job.cache, trainer)
    encoded.fill(count, {number for number, pair in enumerate(pairs) if pair in held})
    return encoded


def fitted(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str,
    held: Collection[Pair] = (),
) -> TCSegmenter | None:
    """A model that has seen no `held` file; or None in all processes but the first."""
    torch.manual_seed(seed)
    residual, download = training["objective"] == "matched", not (folder / RESUME_POINT).exists()
    segmenter = new_segmenter(job.plan, job.start, residual=residual, download=download)
    recipe = recipe_for(job, training, segmenter, is_fold=bool(held))
    if recipe["objective"] == "network" and is_frozen(segmenter.backbone):
        return segmenter
    steps = math.ceil(job.plan.steps * (_FOLD_STEPS if held else 1))
    # A user's callbacks and loggers follow the stored model alone.
    own = {k: v for k, v in job.trainer.items() if not (held and k in ("callbacks", "logger"))}
    settings = {
        "max_steps": steps, "max_epochs": -1, "default_root_dir": folder,
        "log_every_n_steps": 10, "enable_model_summary": False, **own,
        "limit_val_batches": 0, **({"default_root_dir": folder} if held else {}),
    }  # fmt: skip
    callbacks = listed(settings.get("callbacks"))
    if settings.get("enable_progress_bar") is not False and not any(
        isinstance(c, ProgressBar) for c in callbacks
    ):
        settings["callbacks"] = [*callbacks, Progress(title, steps)]
    if job.forks and job.plan.is_frozen and segmenter.refiner.correction is None:
        forks = Forks(job.forks / (folder.name if held else "network"), recipe, steps)
        forks.start(folder / RESUME_POINT)
        settings["callbacks"] = [*listed(settings.get("callbacks")), forks]
        if recipe["objective"] == "network":  # the same, with an optimiser that fits the others'
            recipe |= {"objective": "curve", "score_from": 1.0}
    workers = 0 if job.device.type == "cpu" or has_frozen_part(segmenter.backbone) else 2
    samples = partial(_samples, job, segmenter, {*held})
    data = SegmentationData.planned(samples, job.plan.batch_size, steps, workers)
    with quiet():
        trainer = L.Trainer(**resumable(settings, min(_RESUME_EVERY, max(steps // 5, 1))))
        fit(trainer, SegmenterModule(segmenter, **recipe), data)
    return segmenter if trainer.is_global_zero else None


def load(job: Job, path: Path) -> TCSegmenter:
    """A model of this job, which shares what its frozen encoders make of held-out images."""
    check_whole(path)
    is_own = job.start is not None and job.start.config.architecture is None
    segmenter = TCSegmenter.load(
        path, network=new_segmenter(job.plan, job.start).backbone.cpu() if is_own else None
    )
    if isinstance(segmenter.backbone, FrozenNetwork):
        segmenter.backbone.cache = job.cache
    return segmenter.to(job.device)


def tuning_of(folder: Path) -> Tuned:
    return Tuned(**read_json(folder / TUNING))


def _folds(job: Job, folder: Path) -> dict[Path, list[Pair]]:
    return {folder / f"fold-{n}": fold for n, fold in enumerate(job.plan.data.folds, 1)}


def unseen(job: Job, folder: Path, stored: Pipeline) -> dict[Pair, Pipeline]:
    """For each held-out file, a model of the run in `folder` that has not trained on it."""
    found = dict.fromkeys(job.plan.data.splits["val"], stored)
    for place, fold in _folds(job, folder).items():
        found |= dict.fromkeys(fold, load(job, place / UNTUNED).pipeline)
    return found


def run(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str = "Training",
    *,
    self_contained: bool = False,
) -> bool:
    """Leave a tuned model in `folder`. Returns whether this is the first process."""
    data, folds, is_first = job.plan.data, _folds(job, folder), True
    if (folder / MODEL).exists():
        if self_contained and job.plan.is_frozen:
            load(job, folder / MODEL).save(folder / MODEL, overwrite=True, self_contained=True)
        return True
    write_json(folder / SPLIT, data.names())
    if folds:
        write_json(folder / FOLDS, [[*map(data.name, fold)] for fold in data.folds])
    for place, held in (*folds.items(), (folder, [])):
        if (place / UNTUNED).exists():
            continue
        name = f"{title}, {place.name} of {len(folds)}".replace("fold-", "fold ") if held else title
        trained = fitted(job, place, seed, training, name, held)
        is_first = trained is not None
        if trained is not None:
            if job.colour_head:
                add_colour_head(trained)
            trained.refiner.set_options(**first_options(job.plan, training, trained))
            trained.save(place / UNTUNED)
            (place / RESUME_POINT).unlink(missing_ok=True)
        del trained
    if is_first:
        segmenter = load(job, folder / UNTUNED)  # in the precision that users will get
        models, search = unseen(job, folder, segmenter.pipeline), training["objective"] == "curve"
        write_json(folder / TUNING, validate(segmenter, data, models, search=search)._asdict())
        segmenter.save(folder / MODEL, self_contained=self_contained)
        (folder / UNTUNED).unlink()
    return is_first

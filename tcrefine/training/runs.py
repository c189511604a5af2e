"""One model, fitted and tuned. Each stage leaves a file, so that a run resumes after it."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ProgressBar

from tcrefine.data.views import Reader, Views
from tcrefine.evaluation import tuning_cases
from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.networks.running import has_frozen_part, is_frozen
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.data import SegmentationData
from tcrefine.training.fitting import RESUME_POINT, Progress, fit, listed, quiet, resumable
from tcrefine.training.folders import (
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
from tcrefine.training.recipe import recipe_for
from tcrefine.training.samples import Encoded
from tcrefine.training.tuning import Tuned, tuned

_RESUME_EVERY = 50  # steps


def _samples(
    job: Job, segmenter: TCSegmenter, more: Sequence[Reader], trainer: L.Trainer
) -> Views | Encoded:
    plan, config = job.plan, segmenter.config
    own: list[Reader] = [partial(plan.data.read, pair) for pair in plan.data.splits["train"]]
    # True labels keep at least a third of the views.
    readers = own * max(math.ceil(len(more) / (2 * len(own))), 1) + [*more]
    views = Views(
        readers,
        plan.preparation,
        config.classes,
        plan.style,
        scans=plan.scans,
        instances=config.instances,
    )
    if not has_frozen_part(segmenter.backbone):
        return views
    count = plan.batch_size if job.trainer.get("fast_dev_run") else plan.views(len(views))
    encoded = Encoded(views, segmenter.pipeline, count, job.view_seed, job.cache)
    encoded.fill(shown=trainer.is_global_zero and job.trainer.get("enable_progress_bar", True))
    return encoded


def fitted(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str,
    more: Sequence[Reader] = (),
) -> TCSegmenter | None:
    """A trained model; or None in all processes but the first."""
    torch.manual_seed(seed)
    residual, download = training["objective"] == "matched", not (folder / RESUME_POINT).exists()
    segmenter = new_segmenter(job.plan, job.start, residual=residual, download=download)
    recipe = recipe_for(job, training, segmenter)
    if recipe["objective"] == "network" and is_frozen(segmenter.backbone):
        return segmenter
    settings = {
        "max_steps": job.plan.steps, "max_epochs": -1, "default_root_dir": folder,
        "log_every_n_steps": 10, "enable_model_summary": False, **job.trainer,
        "limit_val_batches": 0,
    }  # fmt: skip
    callbacks = listed(settings.get("callbacks"))
    if settings.get("enable_progress_bar") is not False and not any(
        isinstance(c, ProgressBar) for c in callbacks
    ):
        settings["callbacks"] = [*callbacks, Progress(title, job.plan.steps)]
    if job.forks and job.plan.is_frozen and segmenter.refiner.correction is None:
        forks = Forks(job.forks, recipe, job.plan.steps)
        forks.start(folder / RESUME_POINT)
        settings["callbacks"] = [*listed(settings.get("callbacks")), forks]
        if recipe["objective"] == "network":  # the same, with an optimiser that fits the others'
            recipe |= {"objective": "curve", "score_from": 1.0}
    workers = 0 if job.device.type == "cpu" or has_frozen_part(segmenter.backbone) else 2
    samples = partial(_samples, job, segmenter, more)
    data = SegmentationData.planned(samples, job.plan.batch_size, job.plan.steps, workers)
    with quiet():
        trainer = L.Trainer(**resumable(settings, min(_RESUME_EVERY, max(job.plan.steps // 5, 1))))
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


def run(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str = "Training",
    *,
    more: Sequence[Reader] = (),
    self_contained: bool = False,
) -> bool:
    """Leave a tuned model in `folder`. Returns whether this is the first process."""
    untuned = folder / UNTUNED
    if (folder / MODEL).exists():
        if self_contained and job.plan.is_frozen:
            load(job, folder / MODEL).save(folder / MODEL, overwrite=True, self_contained=True)
        return True
    write_json(folder / SPLIT, job.plan.data.names())
    if not untuned.exists():
        if (trained := fitted(job, folder, seed, training, title, more)) is None:
            return False
        if job.colour_head:
            add_colour_head(trained)
        trained.save(untuned)
        del trained
    segmenter = load(job, untuned)  # in the precision that users will get
    data = job.plan.data
    cases = tuning_cases(data, data.splits["val"], segmenter.pipeline)
    found = tuned(cases, search=training["objective"] == "curve")
    segmenter.refiner.set_options(**found.options)
    write_json(folder / TUNING, found._asdict())
    segmenter.save(folder / MODEL, self_contained=self_contained)
    for path in (untuned, folder / RESUME_POINT):
        path.unlink(missing_ok=True)
    return True

"""One model, fitted and tuned. Each stage leaves a file, so that a run resumes after it."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ProgressBar
from torch.utils.data import DataLoader

from tcrefine.data.views import Sample, Source, Views
from tcrefine.evaluation import tuning_cases
from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.networks.running import has_frozen_part, is_frozen
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.draws import stream
from tcrefine.training.encoded import Encoded
from tcrefine.training.fitting import RESUME_POINT, Progress, fit, quiet, resumable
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
from tcrefine.training.saving import listed
from tcrefine.training.tuning import Tuned, tuned

_RESUME_EVERY = 50  # steps


class _Data(L.LightningDataModule):
    def __init__(self, job: Job, segmenter: TCSegmenter, more: Sequence[Source]) -> None:
        super().__init__()
        self.job, self.segmenter, self.more = job, segmenter, more

    def train_dataloader(self) -> DataLoader[Sample]:
        job, plan, config, trainer = self.job, self.job.plan, self.segmenter.config, self.trainer
        assert trainer is not None
        own: list[Source] = [partial(plan.data.read, pair) for pair in plan.data.splits["train"]]
        # True labels keep at least a third of the views.
        sources = own * max(math.ceil(len(self.more) / (2 * len(own))), 1) + [*self.more]
        views = Views(
            sources,
            plan.preparation,
            config.classes,
            plan.style,
            scans=plan.scans,
            instances=config.instances,
        )
        if not has_frozen_part(self.segmenter.backbone):
            workers = 0 if job.trainer["accelerator"] == "cpu" else 2
            return stream(views, len(views), plan.batch_size, trainer, workers)
        count = plan.batch_size if trainer.fast_dev_run else plan.views(len(views))  # type: ignore[attr-defined]
        encoded = Encoded(views, self.segmenter, count, job.view_seed, job.kept)
        encoded.fill(
            shown=trainer.is_global_zero and job.trainer.get("enable_progress_bar") is not False
        )
        return stream(encoded, count, plan.batch_size, trainer, 0)


def fitted(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str,
    more: Sequence[Source] = (),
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
        settings["callbacks"] = [*callbacks, Progress(title)]
    if job.forks and job.plan.is_frozen and segmenter.refiner.correction is None:
        forks = Forks(job.forks, recipe, job.plan.steps)
        forks.start(folder / RESUME_POINT)
        settings["callbacks"] = [*listed(settings.get("callbacks")), forks]
        if recipe["objective"] == "network":  # the same, with an optimiser that fits the others'
            recipe |= {"objective": "curve", "score_from": 1.0}
    with quiet():
        trainer = L.Trainer(**resumable(settings, min(_RESUME_EVERY, max(job.plan.steps // 5, 1))))
        fit(trainer, SegmenterModule(segmenter, **recipe), _Data(job, segmenter, more))
    return segmenter if trainer.is_global_zero else None


def load(job: Job, path: Path) -> TCSegmenter:
    """A model of this job, which shares what its frozen encoders make of held-out images."""
    check_whole(path)
    is_own = job.start is not None and job.start.config.architecture is None
    segmenter = TCSegmenter.load(
        path, network=new_segmenter(job.plan, job.start).backbone.cpu() if is_own else None
    )
    if isinstance(segmenter.backbone, FrozenNetwork):
        segmenter.backbone.kept = job.kept
    return segmenter


def tuning_of(folder: Path) -> Tuned:
    stored = read_json(folder / TUNING)
    order = "smoothing threshold min_piece relative_evidence evidence seed_level flood flood_blur"
    lists = {
        k: dict(zip(order.split(), v, strict=False))
        for k, v in stored.items()
        if isinstance(v, list)
    }
    return Tuned(**stored | lists)


def run(
    job: Job,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    title: str = "Training",
    *,
    more: Sequence[Source] = (),
    self_contained: bool = False,
) -> bool:
    """Leave a tuned model in `folder`. Returns whether this is the first process."""
    untuned = folder / UNTUNED
    if (folder / MODEL).exists():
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

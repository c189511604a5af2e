"""`train`: from a folder to a tuned model."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tcrefine.checkpoint import read_checkpoint
from tcrefine.data.describing import described
from tcrefine.training.fitting import RESUME_POINT
from tcrefine.training.folders import (
    MODEL,
    SPLIT,
    TUNING,
    UNTUNED,
    cache_in,
    check_whole,
)
from tcrefine.training.job import Job, Request, claimed, make_jobs, say
from tcrefine.training.runs import fitted, run, tuning_of
from tcrefine.training.validation import summary


def _trial(job: Job, seed: int, training: Mapping[str, Any]) -> None:
    say(described(job.plan))
    with TemporaryDirectory() as name:
        fitted(replace(job, cache=cache_in(Path(name))), Path(name), seed, training, "Trial")
    say("The trial run passed, and nothing was saved. Leave out --trainer.fast_dev_run to train.")


def train(
    request: Request,
    *,
    seed: int = 0,
    objective: str = "curve",
    self_contained: bool = False,
    colour_head: bool = False,
) -> None:
    """What `tcrefine train` does."""
    folder, training = request.folder, {"objective": objective}
    (job,) = make_jobs(request, {seed: folder}, test=False)
    if job.trainer.get("fast_dev_run"):
        return _trial(job, seed, training)
    settings: dict[str, Any] = {"command": "train", "seed": seed, "objective": objective}
    if colour_head:
        job, settings["colour_head"] = replace(job, colour_head=True), True
    with claimed(job, folder, settings, (MODEL, UNTUNED, TUNING, SPLIT, RESUME_POINT)):
        if (folder / MODEL).exists():
            check_whole(folder / MODEL)
            say("This run had already finished. For a new one, choose another -o.")
        elif (folder / RESUME_POINT).exists():
            say("Resuming.")
        if run(job, folder, seed, training, self_contained=self_contained):
            job.cache.clear()
            stored = read_checkpoint(folder / MODEL, "refiner").config["backbone"]
            say(
                summary(tuning_of(folder), stored.get("calibration"), searched=objective == "curve")
            )
            say(f"Next: tcrefine segment IMAGES --checkpoint {folder / MODEL} -o out/ --overlay")

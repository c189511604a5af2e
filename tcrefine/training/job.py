"""What `train` and `ablate` share: the arguments read, the plan made and the folder claimed."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from tcrefine import _console
from tcrefine.checkpoint import Location
from tcrefine.data.inventory import Inventory
from tcrefine.data.plan import Plan, Wishes, make_plan
from tcrefine.data.splitting import with_names, with_split
from tcrefine.networks.kept import Kept
from tcrefine.refiner.correction.head import Head
from tcrefine.segmenter import TCSegmenter
from tcrefine.training import folders
from tcrefine.training.fitting import is_single
from tcrefine.training.hardware import on_hardware
from tcrefine.training.models import has_trained_score, start_of

# Settings of the Trainer that change what a run learns, beside those that the plan takes over.
_LEARNING = (
    "max_time",
    "accumulate_grad_batches",
    "overfit_batches",
    "limit_train_batches",
    "min_steps",
    "min_epochs",
)


@rank_zero_only
def say(text: object) -> None:
    _console.say(str(text), sys.stdout)


@dataclass(frozen=True, eq=False)
class Job:
    plan: Plan
    start: TCSegmenter | None
    trainer: dict[str, Any]  # its settings
    kept: Kept
    view_seed: int
    first_format: bool = False  # of the run folder
    forks: Path | None = None  # where runs of one seed keep the steps that they share
    colour_head: bool = False  # whether a trained model gets that of `photo`


def _steps(plan: Plan, wishes: Wishes, trainer: dict[str, Any]) -> int:
    """As in Lightning, the first limit that is reached. An epoch is a pass over the files."""
    epochs, steps = trainer.pop("max_epochs", None) or -1, trainer.pop("max_steps", -1)
    images = sum(file.shape[2] if file.spacing else 1 for file in plan.data.facts_in("train"))
    limits = [steps if steps > 0 else wishes.steps or 0, epochs * -(-images // plan.batch_size)]
    return min((limit for limit in limits if limit > 0), default=plan.steps)


def make_job(
    data: Inventory,
    folder: Path,
    wishes: Wishes,
    start: TCSegmenter | Location | None,
    trainer: Mapping[str, Any],
    *,
    labels: int | None,
    seed: int,
    test: bool,
    earlier: Path,
) -> Job:
    """`earlier` is where a run of the first format has written its split."""
    start = start if start is None or isinstance(start, TCSegmenter) else TCSegmenter.load(start)
    settings, old = on_hardware(trainer), folders.is_format_1(folder)
    split = None
    if old:
        wishes = folders.wishes_of_format_1(folder, wishes, start=start is not None)
        split = _split_of_format_1(data, folder, earlier, labels, seed, test)
    split = split or with_split(
        data, labels, seed, test=test, trained=start.config.trained_on if start else ()
    )
    plan = make_plan(split, wishes, start_of(start), fast=settings["accelerator"] != "cpu")
    plan = replace(plan, steps=_steps(plan, wishes, settings))
    plan = folders.plan_of_format_1(plan) if old else plan
    return Job(plan, start, settings, folders.kept_in(folder), seed, old)


def _split_of_format_1(
    data: Inventory, folder: Path, earlier: Path, labels: int | None, seed: int, test: bool
) -> Inventory | None:
    """Its held-out files were drawn by another rule, so they are taken as it wrote them down."""
    path = earlier if earlier.exists() else next(folder.rglob(folders.SPLIT), None)
    if path is None or (written := with_names(data, folders.read_json(path))) is None:
        return None
    held = {pair for name, pairs in written.splits.items() if name != "train" for pair in pairs}
    pool = [pair for pair in data.splits["train"] if pair not in held]
    if path == earlier and len(written.splits["train"]) == (labels or len(pool)):
        return written
    return with_split(
        replace(data, splits=written.splits | {"train": pool}), labels, seed, test=test
    )


@contextmanager
def claimed(
    job: Job, folder: Path, more: Mapping[str, Any], outputs: tuple[str, ...]
) -> Iterator[None]:
    """Hold the folder for this job, and print its plan. Of several processes, the first does."""
    process: Any = rank_zero_only
    if is_single(job.trainer):
        process.rank = 0  # it is read from SLURM's variables, and this task works alone
    with ExitStack() as stack:
        if process.rank == 0:
            stack.enter_context(folders.locked(folder))
            start = job.start
            trained = start is not None and (
                has_trained_score(start) or isinstance(start.refiner.correction, Head)
            )
            settings = folders.settings_of(
                job.plan, start, trained_refiner=trained, first_format=job.first_format
            )
            settings |= {
                name: str(job.trainer[name])
                for name in _LEARNING
                if name in job.trainer and not job.first_format
            }
            folders.claim(folder, settings | dict(more), outputs)
        device = f"{job.trainer['accelerator']}, precision {job.trainer['precision']}"
        say(f"{job.plan}\n  device   {device}  [--trainer.accelerator, --trainer.precision]")
        yield

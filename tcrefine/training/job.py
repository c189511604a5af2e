"""What `train` and `ablate` share: the data read, the plan made and the folder claimed."""

import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import rank_zero_only

from tcrefine import _console
from tcrefine.checkpoint import Location, halved
from tcrefine.data.describing import described
from tcrefine.data.inventory import Inventory, take_inventory
from tcrefine.data.pairs import data_folder
from tcrefine.data.plan import Overrides, Plan, make_plan
from tcrefine.data.splitting import kept_apart, with_names, with_split
from tcrefine.networks.cache import FeatureCache
from tcrefine.networks.preparation import Preparation
from tcrefine.networks.running import decode, trial_images
from tcrefine.refiner.correction.head import Head
from tcrefine.segmenter import TCSegmenter
from tcrefine.training import folders, migration
from tcrefine.training.fitting import is_single, on_device
from tcrefine.training.folders import short_hash
from tcrefine.training.models import has_trained_score, start_of

# Settings of the Trainer that change what a run learns, beside those that the plan takes over.
_LEARNING = (
    "max_time", "accumulate_grad_batches", "overfit_batches", "limit_train_batches",
    "min_steps", "min_epochs",
)  # fmt: skip


@rank_zero_only
def say(text: object) -> None:
    _console.say(str(text), sys.stdout)


class Request(NamedTuple):
    """What the user asked for."""

    data: Location
    folder: Path
    reading: Mapping[str, Any]  # how labels are read: arguments of `take_inventory`
    overrides: Overrides
    start: TCSegmenter | Location | None = None
    labels: int | None = None
    device: str | None = None
    trainer: Mapping[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """All that one seed's runs need."""

    plan: Plan
    start: TCSegmenter | None
    trainer: dict[str, Any]  # its settings
    device: torch.device
    cache: FeatureCache
    view_seed: int
    kept: dict[str, Any]  # choices that the folder's first run made, and that its plan keeps
    forks: Path | None = None  # where runs of one seed keep the steps that they share
    colour_head: bool = False  # whether a trained model gets that of `photo`


def _split(
    data: Inventory, written: Path | None, own: bool, labels: int | None, **how: Any
) -> Inventory:
    """A folder's runs keep the files that it has held out, and each its `own` training files."""
    split = with_names(data, folders.read_json(written)) if written else None
    if split is None:
        data = kept_apart(data)
    else:
        held = {pair for name, pairs in split.splits.items() if name != "train" for pair in pairs}
        pool = [pair for pair in data.splits["train"] if pair not in held]
        data = replace(data, splits=split.splits | {"train": pool})
        if own and len(split.splits["train"]) == (labels or len(pool)):
            data = split
    return with_split(data, labels, **how)


def _plan(
    data: Inventory,
    overrides: Overrides,
    start: TCSegmenter | None,
    kept: Mapping[str, Any],
    trainer: Mapping[str, Any],
) -> Plan:
    """As in Lightning, it stops at the first limit. An epoch is a pass over the files."""
    left = {k: v for k, v in kept.items() if k in Overrides._fields and k != "tile"}
    chosen = overrides._replace(**{k: getattr(overrides, k) or v for k, v in left.items()})
    plan = make_plan(data, chosen, start_of(start))
    if "preparation" in kept:
        style = plan.style._replace(tile=kept["tile"])
        plan = replace(plan, preparation=Preparation(**kept["preparation"]), style=style)
    epochs, steps = trainer.get("max_epochs") or -1, trainer.get("max_steps", -1)
    by_slice = plan.scans and not plan.preparation.depth
    images = sum(file.shape[2] if by_slice else 1 for file in data.facts_in("train"))
    limits = [steps if steps > 0 else overrides.steps or 0, epochs * -(-images // plan.batch_size)]
    return replace(plan, steps=min((n for n in limits if n > 0), default=plan.steps))


def make_jobs(request: Request, runs: Mapping[int, Path], *, test: bool) -> list[Job]:
    """A job for each seed, whose split is written down in that folder of `runs`."""
    folder, start = request.folder, request.start
    trainer, device = on_device(request.trainer or {}, request.device)
    start = start if start is None or isinstance(start, TCSegmenter) else TCSegmenter.load(start)
    record = (folders.record_in(folder) or {}) if folders.has_begun(folder) else {}
    older, kept = migration.is_older(record), record.get("kept", {})
    axis = kept.get("axis", start.preparation.slice_axis if start else None)
    whole = take_inventory(
        data_folder(request.data), **request.reading, axis=migration.AXIAL if older else axis
    )
    written = sorted(folder.rglob(folders.SPLIT)) if record else []
    trained, jobs = start.config.trained_on if start else (), list[Job]()
    settings = {k: v for k, v in trainer.items() if k not in ("max_epochs", "max_steps")}
    for seed, run in runs.items():
        own = run / folders.SPLIT in written
        path = run / folders.SPLIT if own else next(iter(written), None)
        data = _split(whole, path, own, request.labels, seed=seed, test=test, trained=trained)
        kept = kept or (migration.kept_choices(record, data, start) if older else {})
        plan = _plan(data, request.overrides, start, kept, trainer)
        jobs.append(Job(plan, start, settings, device, folders.cache_in(folder), seed, kept))
    return jobs


def _fingerprint(start: TCSegmenter) -> dict[str, Any]:
    """What a run takes from the model that it starts from."""
    trained = has_trained_score(start) or isinstance(start.refiner.correction, Head)
    weights, config = hashlib.sha256(), start.config
    for value in (start if trained else start.backbone).state_dict().values():
        if isinstance(value, torch.Tensor):
            weights.update(halved(value.float()).numpy().tobytes())
    settings = [
        config.mean,
        config.std,
        config.feature_layer,
        config.architecture,
        config.arguments,
    ]
    found: dict[str, Any] = {
        "start": weights.hexdigest()[:16],
        "start_settings": short_hash(settings),
    }
    if config.architecture is None:  # its code has no name, so it is known by what it computes
        with start.pipeline.running():
            grey = trial_images(start.backbone, config)
            waves = torch.arange(grey.numel()).view_as(grey).to(grey).mul(0.37).sin()
            outputs = decode(start.backbone, grey + 0.5 * waves, config)
        parts = [part.float() for part in outputs if part is not None]
        found["start_outputs"] = [float(v) for x in parts for v in (x.abs().mean(), x.std())]
    return found


def _preparation_hash(plan: Plan) -> str:
    """A setting added since format 2 counts only where it is used, so older hashes still match."""
    fields, usual = asdict(plan.preparation), asdict(Preparation())
    later = [*fields][[*fields].index("three_planes") + 1 :]
    used = {k: v for k, v in fields.items() if k not in later or v != usual[k]}
    return short_hash([used, plan.style.mirror])


def _record(job: Job) -> dict[str, Any]:
    """What must stay the same for a run to be resumed."""
    plan, data = job.plan, job.plan.data
    return {
        "format": folders.FORMAT,
        "steps": plan.steps,
        "size": plan.size,
        "classes": list(data.labels),
        "ignore": data.ignore,
        "files": short_hash(data.names()),
        "contents": short_hash([(data.name(p), f.image, f.mask) for p, f in data.facts.items()]),
        "encoder": plan.encoder,
        "instances": data.instances,
        "preparation": _preparation_hash(plan),
        "kept": job.kept,
        # These count only where there are any, so that an older run's record still matches.
        **({"shapes": plan.shapes} if any(plan.shapes) else {}),
        **({"folds": short_hash([[*map(data.name, f)] for f in data.folds])} if data.folds else {}),
        **(_fingerprint(job.start) if job.start else {"start": plan.pretrained}),
        **{name: str(job.trainer[name]) for name in _LEARNING if name in job.trainer},
    }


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
            before, now = (
                folders.record_in(folder),
                json.loads(json.dumps({**_record(job), **more})),
            )
            if older := before is not None and migration.is_older(before):
                before = migration.upgraded(before, now, job.start)
            folders.check_free(folder, before, now, outputs)
            if older:
                migration.upgrade_files(folder)
            folders.write_json(folder / folders.RECORD, now)
        device = f"{job.device}, precision {job.trainer['precision']}"
        say(f"{described(job.plan)}\n  device   {device}  [--device, --trainer.precision]")
        yield

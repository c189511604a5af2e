"""A run's folder: its lock, and the record of the settings that it belongs to."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from torch import Tensor

from tcrefine._files import clear_partials, write_text
from tcrefine.checkpoint import read_checkpoint
from tcrefine.data.choices import shape_of
from tcrefine.data.plan import FAST_ENCODER, Plan, Wishes
from tcrefine.networks.kept import Kept, halved
from tcrefine.networks.preparation import Preparation
from tcrefine.segmenter import TCSegmenter

MODEL, UNTUNED, TUNING, SPLIT = (
    "model.safetensors",
    "untuned.safetensors",
    "tuning.json",
    "split.json",
)
_RECORD, _KEPT = "run.json", "encoded"
_FORMAT = 2  # a record of format 1 has no such key


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n", overwrite=True)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8"))
    except ValueError:
        raise ValueError(
            f"{path} is cut off or damaged. Restore it, or choose another -o."
        ) from None


def check_whole(model: Path) -> None:
    try:
        read_checkpoint(model, "refiner")
    except ValueError:
        raise ValueError(f"{model} is cut off or damaged. Delete it to train again.") from None


def kept_in(folder: Path) -> Kept:
    return Kept(folder / _KEPT)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock", blocking=False).acquire()
    except Timeout:
        raise FileExistsError(
            f"Another run is using {folder}. Wait for it, or choose another -o."
        ) from None
    with lock:
        for place in (folder, *(path for path in folder.rglob("*") if path.is_dir())):
            clear_partials(place)
        yield


def short_hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _fingerprint(start: TCSegmenter, with_refiner: bool) -> str:
    content = hashlib.sha256()
    for value in (start if with_refiner else start.backbone).state_dict().values():
        if isinstance(value, Tensor):
            content.update(halved(value.float()).numpy().tobytes())
    return content.hexdigest()[:16]


def _record(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / _RECORD).exists():
        return None
    try:
        return dict(read_json(path))
    except (TypeError, ValueError):
        return {}


def _has_begun(folder: Path) -> bool:
    return any(file.suffix in (".ckpt", ".safetensors") for file in folder.rglob("*"))


def is_format_1(folder: Path) -> bool:
    record = _record(folder) or {}
    return "command" in record and "format" not in record and _has_begun(folder)


def wishes_of_format_1(folder: Path, wishes: Wishes, *, start: bool) -> Wishes:
    """What was left to the plan then is as the folder has it."""
    record = _record(folder) or {}
    encoder = wishes.encoder or (None if start else FAST_ENCODER)
    return wishes._replace(
        encoder=encoder,
        steps=wishes.steps or record.get("steps"),
        size=wishes.size or record.get("size"),
    )


def plan_of_format_1(plan: Plan) -> Plan:
    """Such a run squeezed pictures to a square, and took scans whole at up to twice its size."""
    spacing, given = plan.preparation.spacing, plan.start.config if plan.start else None
    if spacing and not (given and given.preparation.spacing):
        spacing *= max(1, max(shape_of([*plan.data.facts.values()], None)) / (2 * plan.size))
    preparation = Preparation(
        size=None if spacing else plan.size,
        spacing=spacing,
        three_planes=plan.preparation.three_planes,
    )
    return replace(
        plan,
        preparation=preparation,
        style=plan.style._replace(tile=plan.size if spacing else None),
    )


def _as_in_format_2(preparation: Preparation) -> dict[str, Any]:
    """A setting that was added since counts only where it is used, so older hashes still match."""
    fields, usual = asdict(preparation), asdict(Preparation())
    later = [*fields][[*fields].index("three_planes") + 1 :]
    return {k: v for k, v in fields.items() if k not in later or v != usual[k]}


def settings_of(
    plan: Plan, start: TCSegmenter | None, *, trained_refiner: bool, first_format: bool
) -> dict[str, Any]:
    """What must stay the same for a run to be resumed."""
    data = plan.data
    settings = {
        "steps": plan.steps,
        "size": plan.size,
        "classes": list(data.labels),
        "ignore": data.ignore,
        "files": short_hash(data.names()),
    }
    if first_format:
        weights = start and round(
            sum(float(p.detach().float().abs().sum()) for p in start.parameters())
        )
        unknown = {"encoder": plan.encoder} if not start and plan.encoder != FAST_ENCODER else {}
        unknown |= {"instances": "yes"} if data.instances else {}
        return settings | {"start": weights or plan.pretrained} | unknown
    return settings | {
        "format": _FORMAT,
        "start": _fingerprint(start, trained_refiner) if start else plan.pretrained,
        "contents": short_hash(
            [(data.name(pair), f.image, f.mask) for pair, f in data.facts.items()]
        ),
        "encoder": plan.encoder,
        "instances": data.instances,
        "preparation": short_hash([_as_in_format_2(plan.preparation), plan.style.mirror]),
    }


def claim(folder: Path, settings: Mapping[str, Any], outputs: tuple[str, ...]) -> None:
    """Write a run's settings down, unless the folder holds another's work."""
    before, taken = _record(folder), [name for name in outputs if (folder / name).exists()]
    if before is None and taken:
        raise FileExistsError(f"{folder / taken[0]} is not this run's. Choose another -o.")
    now = json.loads(json.dumps(settings))
    if before is not None and (
        differ := [key for key in now | before if before.get(key, ...) != now.get(key, ...)]
    ):
        if _has_begun(folder) or "command" not in before:
            raise FileExistsError(
                f"{folder} holds a run that differs in: {', '.join(differ)}. To resume it, repeat "
                "its command on the same files; for a new run, choose another -o."
            )
        kept_in(folder).clear()
    write_json(folder / _RECORD, now)

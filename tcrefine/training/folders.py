"""A run's folder: its lock, and the record of the settings that it belongs to."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from tcrefine._files import clear_partials, write_text
from tcrefine.checkpoint import read_checkpoint
from tcrefine.networks.cache import FeatureCache

MODEL, UNTUNED = "model.safetensors", "untuned.safetensors"
RECORD, SPLIT, TUNING, CRF = "run.json", "split.json", "tuning.json", "tuned-crf.json"
FOLDS = "folds.json"
FORMAT = 3


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n", overwrite=True)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(
            f"{path} is cut off or damaged. Restore it, or choose another -o."
        ) from None


def check_whole(model: Path) -> None:
    try:
        read_checkpoint(model, "refiner")
    except ValueError:
        raise ValueError(f"{model} is cut off or damaged. Delete it to train again.") from None


def cache_in(folder: Path) -> FeatureCache:
    return FeatureCache(folder / "encoded")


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


def record_in(folder: Path) -> dict[str, Any] | None:
    """None if there is none, and empty if it cannot be read."""
    if not (path := folder / RECORD).exists():
        return None
    try:
        return dict(read_json(path))
    except (TypeError, ValueError):
        return {}


def has_begun(folder: Path) -> bool:
    return any(file.suffix in (".ckpt", ".safetensors") for file in folder.rglob("*"))


def _agree(first: Any, second: Any) -> bool:
    """Lists of floats were computed, and another processor rounds them otherwise."""
    lists = [isinstance(v, list) and any(isinstance(x, float) for x in v) for v in (first, second)]
    if all(lists) and len(first) == len(second):
        return np.allclose(first, second, rtol=1e-3, atol=1e-6)
    return bool(first == second)


def check_free(
    folder: Path, before: Mapping[str, Any] | None, now: Mapping[str, Any], outputs: tuple[str, ...]
) -> None:
    """Refuse a folder that holds another run's work. `before` and `now` are their records."""
    if before is None:
        if taken := [name for name in outputs if (folder / name).exists()]:
            raise FileExistsError(f"{folder / taken[0]} is not this run's. Choose another -o.")
        return
    if before.get("format", 0) > FORMAT:
        raise ValueError(f"{folder} was written by a newer release. Upgrade tcrefine.")
    if differ := [k for k in {**now, **before} if not _agree(before.get(k, ...), now.get(k, ...))]:
        if has_begun(folder) or "command" not in before:
            raise FileExistsError(
                f"{folder} holds a run that differs in: {', '.join(differ)}. To resume it, repeat "
                "its command on the same files; for a new run, choose another -o."
            )
        cache_in(folder).clear()

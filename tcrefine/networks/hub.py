"""Finding frozen encoders, and naming them in a checkpoint so that they are found again."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from safetensors import SafetensorError, safe_open

from tcrefine.networks.frozen import Published, family_of

DEFAULT_ENCODER = "facebook/dinov2-small+facebook/sam2.1-hiera-tiny"
FROZEN_SIZE = 256  # pixels: the side of the views that such encoders see
# A name on the hub is a branch, which moves. Any other encoder is pinned when a model is made.
_REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "facebook/sam2.1-hiera-tiny": "de431c4043854a71d8101e17995dfe596bf101a5",
}
_SHORT = ("dinov2", "sam2")  # these may leave out "facebook/"
_CONFIG, _WEIGHTS = "config.json", "model.safetensors"


def _holds_one(folder: str | Path) -> bool:
    return Path(folder, _CONFIG).is_file()


def _last_name(name: str) -> str:
    return PureWindowsPath(name).name  # which parts a path at either slash


def frozen_names(encoder: str) -> list[str]:
    """The hub names or folders that an encoder joins by +. None, if it is one of smp's."""

    def full(name: str) -> str:
        if _holds_one(name):
            return str(Path(name).resolve())
        return f"facebook/{name}" if name.startswith(_SHORT) and "/" not in name else name

    parts = [encoder] if _holds_one(encoder) else encoder.split("+")
    names = [full(part.strip()) for part in parts]
    are_frozen = all(_last_name(name) != name and not name.startswith("tu-") for name in names)
    return names if are_frozen else []


def short_names(encoder: str) -> str:
    """For a report, which shows nobody's folders."""
    return "+".join(map(_last_name, frozen_names(encoder))) or encoder


def _download(name: str, revision: str | None) -> Path:
    """The folder of a snapshot. One that is named by its commit and cached needs no connection."""
    from huggingface_hub import hf_hub_download

    folder = Path(hf_hub_download(name, _CONFIG, revision=revision)).parent
    hf_hub_download(name, _WEIGHTS, revision=folder.name)
    return folder


def _snapshots(name: str, stored: Mapping[str, Any], how: str) -> Iterator[Path]:
    """Where the weights may be. Up to format 3 a checkpoint named no revision, so all are tried."""
    from huggingface_hub import constants

    if stored and "revision" not in stored:
        repository = Path(constants.HF_HUB_CACHE, "--".join(["models", *name.split("/")]))
        yield from (path.parent for path in sorted(repository.glob(f"snapshots/*/{_WEIGHTS}")))
    try:
        yield _download(name, stored.get("revision", _REVISIONS.get(name)))
    except Exception as error:  # each version of the hub's client has its own
        raise OSError(
            f"The encoder {name} is not on this machine, and could not be downloaded "
            f"({type(error).__name__}). Check its name and connect to huggingface.co once, "
            f"or {how}."
        ) from error


def _read(name: str, folder: Path, revision: str | None) -> Published:
    try:
        config = dict(json.loads((folder / _CONFIG).read_bytes()))
        with safe_open(folder / _WEIGHTS, "pt") as file:
            prefix, keys = family_of(name, config).prefix, file.keys()
            used = [key for key in keys if key.startswith(prefix)] or keys
            tensors = {key.removeprefix(prefix): file.get_tensor(key).half() for key in used}
    except (OSError, SafetensorError, TypeError, UnicodeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The encoder in {folder} cannot be read ({error}). It needs a whole {_CONFIG} and "
            f"{_WEIGHTS}; pickled weights are never opened."
        ) from None
    return Published(name, config, tensors, revision)


def _misfit(found: Published, stored: Mapping[str, Any]) -> str | None:
    if stored.get("sha256", found.digest) != found.digest:
        return "other weights"
    same = stored.get("config_sha256", found.config_digest) == found.config_digest
    return None if same else f"another {_CONFIG}"


def _is_on_hub(name: str) -> bool:
    return not (name.startswith((".", "/")) or PureWindowsPath(name).anchor)


def fetch(
    name: str, stored: Mapping[str, Any] | None = None, beside: Path | None = None
) -> Published:
    """The encoder of that name, which must be the one that a checkpoint's `stored` entry describes.

    A folder of the same last name `beside` the checkpoint comes first.
    """
    stored, short = stored or {}, _last_name(name)
    places = [beside / short, beside / name, Path(name)] if beside else [Path(name)]
    how = (
        f"put its {_CONFIG} and {_WEIGHTS} in a folder {short}/ beside the checkpoint, or use a "
        "model saved with --self-contained"
        if beside
        else f"give the path of a folder with its {_CONFIG} and {_WEIGHTS}; or go without, by "
        "--encoder tu-resnet18, --from photo or --no-pretrained"
    )
    local = next((folder.resolve() for folder in places if _holds_one(folder)), None)
    for folder in [local] if local else _snapshots(name, stored, how):
        known_as = name if _is_on_hub(name) else str(folder)
        found = _read(known_as, folder, stored.get("revision") if local else folder.name)
        if not (differs := _misfit(found, stored)):
            return found
    raise ValueError(
        f"The encoder in {folder} has {differs} than the {short} that this model was trained on. "
        f"Get that one, and {how}."
    )


def entry_for(encoder: Published, folder: Path | None, *, whole: bool) -> dict[str, Any]:
    """What a checkpoint in `folder` stores about it. With a "config", it holds the weights too.

    A folder is named by the way to it from the checkpoint. Where that way would spell out its whole
    path, or it is gone, the checkpoint holds the encoder instead.
    """
    name, path = encoder.name, Path(encoder.name)
    if folder is not None and not _is_on_hub(name):
        near = path.is_absolute() and path.parts[:2] == folder.resolve().parts[:2]
        whole = whole or not (near and _holds_one(path))
        way = (
            _last_name(name) if whole else Path(os.path.relpath(path, folder.resolve())).as_posix()
        )
        name = way if way.startswith("../") else f"./{way}"
    entry: dict[str, Any] = {"name": name, "sha256": encoder.digest}
    entry["config_sha256"] = encoder.config_digest
    if encoder.revision:
        entry["revision"] = encoder.revision
    if whole:
        entry["config"] = {k: v for k, v in encoder.config.items() if k != "_name_or_path"}
    return entry

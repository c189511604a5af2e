"""Finding frozen encoders by name: in a folder, in the hub's cache, or on the hub."""

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

from tcrefine.networks.frozen import family_of
from tcrefine.networks.sources import Source

DEFAULT_ENCODER = "facebook/dinov2-small+facebook/sam2.1-hiera-tiny"
FROZEN_SIZE = 256  # pixels: the side of the views that such encoders see
_SHORT = ("dinov2", "sam2")  # these may leave out "facebook/"
_FILES = ("config.json", "model.safetensors")


def frozen_names(encoder: str) -> list[str]:
    """The hub names or folders that an encoder joins by +. None, if it is one of smp's."""

    def is_folder(name: str) -> bool:
        return Path(name, _FILES[0]).is_file()

    def full(name: str) -> str:
        if is_folder(name):
            return str(Path(name).resolve())
        return f"facebook/{name}" if name.startswith(_SHORT) and "/" not in name else name

    parts = [encoder] if is_folder(encoder) else encoder.replace(",", "+").split("+")
    names = [full(part.strip()) for part in parts]
    are_frozen = all(Path(name).name != name and not name.startswith("tu-") for name in names)
    return names if are_frozen else []


def _download(name: str) -> list[Path]:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = {file: try_to_load_from_cache(name, file) for file in _FILES}
    return [Path(p if isinstance(p, str) else hf_hub_download(name, f)) for f, p in cached.items()]


def _read(name: str, config_file: Path, weights_file: Path) -> Source:
    try:
        config = dict(json.loads(config_file.read_text("utf-8-sig")))
        with safe_open(weights_file, "pt") as file:
            prefix, keys = family_of(name, config).prefix, file.keys()
            used = [key for key in keys if key.startswith(prefix)] or keys
            tensors = {key.removeprefix(prefix): file.get_tensor(key).half() for key in used}
    except (OSError, SafetensorError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The encoder in {config_file.parent} cannot be read ({error}). It needs a whole "
            f"{' and '.join(_FILES)}; pickled weights are never opened."
        ) from None
    return Source(name, config, tensors)


def fetch(name: str, digest: str | None = None, beside: Path | None = None) -> Source:
    """The encoder of that name, whose weights must have the `digest` if one is given.

    A folder of the same last name `beside` a checkpoint comes first.
    """
    short = name.replace("\\", "/").rsplit("/", 1)[-1]
    folders = [beside / short] if beside else []
    found = next((f for f in (*folders, Path(name)) if (f / _FILES[0]).is_file()), None)
    how = (
        f"put its {' and '.join(_FILES)} in a folder {short}/ beside the checkpoint, or use a "
        "model saved with --self-contained"
        if beside
        else f"give the path of a folder with its {' and '.join(_FILES)}; or go without, by "
        "--encoder tu-resnet18, --from photo or --no-pretrained"
    )
    try:
        files = [found / file for file in _FILES] if found else _download(name)
    except Exception as error:  # each version of the hub's client has its own
        raise OSError(
            f"The encoder {name} is not on this machine, and could not be downloaded "
            f"({type(error).__name__}). Check its name and connect to huggingface.co once, "
            f"or {how}."
        ) from error
    source = _read(name, *files)
    if digest not in (None, source.digest):
        raise ValueError(
            f"The encoder in {files[0].parent} has other weights than the {name} that this model "
            f"was trained on (hash {source.digest[:12]}, not {digest:.12}). "
            f"Get that one, and {how}."
        )
    return source

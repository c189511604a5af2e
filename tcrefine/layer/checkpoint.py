"""Checkpoints: float16 safetensors, with the configuration and a format version beside them."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from tcrefine._files import atomic

FORMAT_VERSION = 2
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the checkpoints inside the package; a checkout keeps them beside it.
_BUNDLED = (_PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent) / "checkpoints"

Location = str | os.PathLike[str]


class Checkpoint(NamedTuple):
    """`config` and the names of `tensors` have a "refiner" part, and a segmenter's a "backbone"."""

    path: Path
    config: dict[str, Any]
    tensors: dict[str, Tensor]

    def load_into(self, module: nn.Module, part: str, *, own: bool = False) -> None:
        """Fill `module`, which is the user's `own` or was built from the configuration."""
        weights = {
            k.removeprefix(f"{part}."): v
            for k, v in self.tensors.items()
            if k.startswith(f"{part}.")
        }
        # Checked first, since a failing load_state_dict leaves the module half overwritten.
        found, wanted = (
            {(k, v.shape) for k, v in d.items()} for d in (weights, module.state_dict())
        )
        if found != wanted:
            advice = (
                "the network that you gave. Build it as it was when the file was saved"
                if own
                else "its own configuration, so the file is damaged. Save or fetch it again"
            )
            names = ", ".join(sorted({name for name, _ in found ^ wanted})[:3])
            raise ValueError(f"The weights in {self.path} do not fit {advice}. (See {names}.)")
        module.load_state_dict(weights)


def as_json(config: Mapping[str, Any]) -> str:
    return json.dumps(config, default=lambda array: array.tolist())


def _stored(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().cpu().contiguous().clone()
    fits = tensor.is_floating_point() and tensor.half().isfinite().all()
    return tensor.half() if fits else tensor


def write_checkpoint(
    location: Location,
    config: Mapping[str, Any],
    parts: Mapping[str, nn.Module],
    *,
    overwrite: bool,
) -> None:
    tensors = {
        f"{p}.{k}": _stored(v)
        for p, module in parts.items()
        for k, v in module.state_dict().items()
    }
    text = as_json(config)
    metadata = {"format": "tcrefine", "format_version": str(FORMAT_VERSION), "config": text}
    with atomic(Path(location), overwrite=overwrite) as partial:
        partial.write_bytes(save(tensors, metadata))  # save_file would ignore the umask


def bundled_names() -> list[str]:
    return sorted(path.stem for path in _BUNDLED.glob("*.safetensors"))


def _resolve(location: Location) -> Path:
    path = _BUNDLED / f"{location}.safetensors" if location in bundled_names() else Path(location)
    if not path.is_file():
        raise FileNotFoundError(
            f"No checkpoint {str(location)!r}. Give the path of a .safetensors file that tcrefine "
            f"saved, or one of these names: {', '.join(bundled_names())}."
        )
    return path


def read_checkpoint(location: Location, part: str = "") -> Checkpoint:
    """Read a bundled name or a path; with `part`, only that part's tensors."""
    path = _resolve(location)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {k: file.get_tensor(k) for k in file.keys() if k.startswith(part)}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(
            f"{path} is not a whole safetensors file: it is cut off, damaged or in another format "
            f"({error}). Fetch it again. Pickled .pt and .ckpt files are never opened."
        ) from None
    try:
        version, config = int(metadata["format_version"]), metadata["config"]
        if version <= FORMAT_VERSION:
            parsed = json.loads(config)
            dict(parsed["refiner"])
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} holds no tcrefine configuration. Give a file written by the `save` method of "
            "a TCSegmenter or a TCGeodesicRefiner."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade tcrefine."
        )
    if not all(torch.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError(f"{path} holds NaN or infinite weights: its training diverged.")
    return Checkpoint(path, parsed, tensors)

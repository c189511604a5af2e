"""Checkpoints: float16 safetensors, with the configuration and a format version beside them."""

import json
import os
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from tcrefine._files import atomic

FORMAT_VERSION = 4
_PREPARED = ("size", "spacing", "window", "three_planes")  # the backbone's, until format 3
_SPARE_WEIGHTS = 50_000_000  # timm builds a whole model, and then drops what is not used
_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the checkpoints inside the package; a checkout keeps them beside it.
_BUNDLED = (_PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent) / "checkpoints"

_DAMAGED = "its own configuration, so the file is damaged. Save or fetch it again"

Location = str | os.PathLike[str]


class Checkpoint(NamedTuple):
    """`config` and the names of `tensors` have a "refiner" part, and a segmenter's a "backbone"."""

    path: Path
    config: dict[str, Any]
    tensors: dict[str, Tensor]

    def part(self, name: str) -> dict[str, Tensor]:
        prefix = f"{name}."
        return {k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)}

    @contextmanager
    def building(self, more: int = 0) -> Iterator[None]:
        """Stop building a model once it is far larger than this file's weights, and `more`."""
        left = (
            3 * (sum(t.numel() for t in self.tensors.values() if isinstance(t, Tensor)) + more)
            + _SPARE_WEIGHTS
        )
        thread = threading.get_ident()
        damaged = f"The weights in {self.path} do not fit {_DAMAGED}."

        def count(module: nn.Module, name: str, weight: Tensor) -> None:
            nonlocal left
            left -= weight.numel() * (threading.get_ident() == thread and not weight.is_meta)
            if left < 0:  # its memory is asked for, and not yet touched
                raise ValueError(damaged)

        try:
            with nn.modules.module.register_module_parameter_registration_hook(count):
                yield
        except (MemoryError, RuntimeError) as error:
            raise ValueError(f"{damaged} ({str(error).splitlines()[0]:.200})") from None

    def load_into(
        self, module: nn.Module, part: str, *, own: bool = False, without: Collection[str] = ()
    ) -> None:
        """Fill `module`, which is the user's `own` or was built from the configuration.

        `without` is that of `write_checkpoint`.
        """
        weights = self.part(part) | self.config.get("extra_state", {}).get(part, {})
        # Checked first, since a failing load_state_dict leaves the module half overwritten.
        found, wanted = (
            {(k, getattr(v, "shape", None)) for k, v in d.items()}
            for d in (weights, _state(module, part, without))
        )
        if found != wanted:
            advice = "the network that you gave. Build it as it was when the file was saved"
            advice = advice if own else _DAMAGED
            names = ", ".join(sorted({name for name, _ in found ^ wanted})[:3])
            raise ValueError(f"The weights in {self.path} do not fit {advice}. (See {names}.)")
        learned = dict(module.named_parameters())  # a buffer, such as a mask, may hold inf
        for name, tensor in self.part(part).items():
            if (~tensor.isfinite() if name in learned else tensor.isnan()).any():
                raise ValueError(
                    f"{self.path} holds NaN or infinite weights: its training diverged."
                )
        module.load_state_dict(weights, strict=False)


def _state(module: nn.Module, part: str, without: Collection[str]) -> dict[str, Any]:
    return {k: v for k, v in module.state_dict().items() if f"{part}.{k}" not in without}


def halved(tensor: Tensor) -> Tensor:
    """A copy on the CPU, in float16 if that holds its range."""
    tensor = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
    fits = tensor.is_floating_point() and torch.equal(tensor.half().isfinite(), tensor.isfinite())
    return tensor.half() if fits else tensor


def as_json(config: Mapping[str, Any]) -> str:
    return json.dumps(config, default=lambda array: array.tolist())


def _as_plain(name: str, state: Any) -> Any:
    try:
        if json.loads(json.dumps(state)) == state:
            return state
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} cannot be saved, since nothing is pickled. Make get_extra_state return a tensor, "
        "or numbers, text, lists and dictionaries with text keys."
    )


def write_checkpoint(
    location: Location,
    config: Mapping[str, Any],
    parts: Mapping[str, nn.Module],
    *,
    more: Mapping[str, Tensor] | None = None,
    without: Collection[str] = (),
    overwrite: bool,
) -> None:
    """Store the `parts` and `more` tensors, `without` those that the configuration only names."""
    tensors, extra = dict(more or {}), dict[str, dict[str, Any]]()
    for part, module in parts.items():
        for key, value in _state(module, part, without).items():
            if isinstance(value, Tensor):
                tensors[f"{part}.{key}"] = halved(value)
            else:
                extra.setdefault(part, {})[key] = _as_plain(key, value)
    text = as_json({**config, "extra_state": extra} if extra else config)
    metadata = {"format": "tcrefine", "format_version": str(FORMAT_VERSION), "config": text}
    with atomic(Path(location), overwrite=overwrite) as partial:
        partial.write_bytes(save(tensors, metadata))  # save_file would ignore the umask


def migrated(config: dict[str, Any]) -> dict[str, Any]:
    """A configuration of any format, as one of the present."""
    if "backbone" not in config:
        return config
    backbone = dict(config["backbone"])
    if "preparation" not in backbone:
        backbone["preparation"] = {k: backbone.pop(k) for k in _PREPARED if k in backbone}
    if config.get("frozen"):  # until format 4 it was as the user typed it, perhaps with commas
        backbone["encoder"] = "+".join(entry["name"] for entry in config["frozen"])
    return config | {"backbone": backbone}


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
    if path.suffix.lower() == ".ckpt":
        raise ValueError(
            f"{path} is Lightning's checkpoint, which is never opened here. Convert it in Python: "
            f"tcrefine.training.SegmenterModule.load_from_checkpoint({str(path)!r}).segmenter"
            ".save('model.safetensors'); of your own module, save its segmenter or refiner."
        )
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
            parsed = migrated(json.loads(config))
            dict(parsed["refiner"])
    except (KeyError, RecursionError, TypeError, ValueError):
        raise ValueError(
            f"{path} holds no tcrefine configuration. Give a file written by the `save` method of "
            "a TCSegmenter or a TCGeodesicRefiner."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade tcrefine."
        )
    if dict(parsed["refiner"]).get("head") == "photo":  # bundled once, and shared
        parsed["refiner"] = dict(parsed["refiner"], head=True)
        tensors |= read_checkpoint("photo", "refiner.correction.").tensors
    return Checkpoint(path, parsed, tensors)

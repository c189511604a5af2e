"""Frozen public encoders. Each family is one class, and one row of `_FAMILIES`."""

import copy
import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.refiner.imaging.resize import resize

_CELL = 16  # pixels of a view to each cell of the deepest map that the decoder works on
_NO_SETTINGS = ("_name_or_path", "transformers_version", "dtype", "torch_dtype")  # in a config.json


@dataclass(frozen=True, eq=False)
class Published:
    """A frozen encoder as its makers published it."""

    name: str  # on the hub, or a folder's path
    config: dict[str, Any]
    tensors: dict[str, Tensor]  # in float16, so that a self-contained model gives the same result
    revision: str | None = None  # the hub's commit

    @cached_property
    def digest(self) -> str:
        """SHA-256 over the sorted SHA-256 of each tensor. Their names may change; values not."""
        parts = (hashlib.sha256(t.contiguous().numpy().data) for t in self.tensors.values())
        return hashlib.sha256(b"".join(sorted(part.digest() for part in parts))).hexdigest()

    @property
    def config_digest(self) -> str:
        settings = {k: v for k, v in self.config.items() if k not in _NO_SETTINGS}
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()

    def __deepcopy__(self, _: object) -> Self:
        return self


@contextmanager
def _quiet() -> Iterator[None]:
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


class Frozen(nn.Module):
    """Maps normalised colours (B, 3, H, W) to feature maps, each normalised at every place."""

    kind: ClassVar[str]  # the class of `transformers`
    prefix: ClassVar[str] = ""  # of the tensors that are used, where a file holds a larger model
    fine: ClassVar[int] = 0  # how many of the maps come first and keep edges: strides 4 and 8
    channels: list[int]

    def __init__(self, source: Published) -> None:
        super().__init__()
        import transformers  # it takes seconds, and most models do without

        self.source = source
        kind = getattr(transformers, self.kind)
        with _quiet():
            # A copy, since some versions add to the dictionary, which would change its hash.
            config = kind.config_class.from_dict(self.settings(copy.deepcopy(source.config)))
            weights = {name: tensor.float() for name, tensor in source.tensors.items()}
            self.model, report = kind.from_pretrained(
                None, config=config, state_dict=weights, dtype=torch.float32,
                ignore_mismatched_sizes=True, output_loading_info=True,
            )  # fmt: skip
        if report["missing_keys"] or report["mismatched_keys"]:
            raise ValueError(
                f"The weights of {source.name} do not fit its config.json. Fetch both again."
            )
        self.requires_grad_(False).eval()

    def settings(self, config: dict[str, Any]) -> dict[str, Any]:
        return config

    def summary(self, colours: Tensor) -> Tensor:
        """One vector for each image."""
        return self(colours)[-1].mean((2, 3))

    def train(self, mode: bool = True) -> Self:
        return super().train(False)


class Dinov2(Frozen):
    """Says what is where: four layers, evenly spread through its depth, as one map."""

    kind, prefix = "Dinov2Model", "dinov2."

    def __init__(self, source: Published) -> None:
        super().__init__(source)
        depth = self.model.config.num_hidden_layers
        self.layers = sorted({-(-depth * n // 4) for n in (1, 2, 3, 4)})
        self.channels = [len(self.layers) * self.model.config.hidden_size]

    def _run(self, colours: Tensor) -> tuple[Any, list[int]]:
        cells = [max(round(side / _CELL), 1) for side in colours.shape[2:]]
        pixels = resize(colours, [n * self.model.config.patch_size for n in cells])
        return self.model(pixels, output_hidden_states=True), cells

    def summary(self, colours: Tensor) -> Tensor:
        """The class token, which clusters images better than the mean of the others."""
        return self._run(colours)[0].pooler_output

    def forward(self, colours: Tensor) -> list[Tensor]:
        output, cells = self._run(colours)
        states = output.hidden_states
        tokens = [self.model.layernorm(states[n][:, -cells[0] * cells[1] :]) for n in self.layers]
        return [torch.cat(tokens, 2).mT.unflatten(2, cells)]


class Dinov2WithRegisters(Dinov2):
    kind, prefix = "Dinov2WithRegistersModel", "dinov2_with_registers."


class Hiera(Frozen):
    """The trunk of SAM 2's image encoder, whose first two stages keep the edges."""

    kind, prefix, fine = "Sam2HieraDetModel", "vision_encoder.backbone.", 2

    def __init__(self, source: Published) -> None:
        super().__init__(source)
        self.channels = list(self.model.config.embed_dim_per_stage)

    def settings(self, config: dict[str, Any]) -> dict[str, Any]:
        config = config.get("vision_config", config)
        config = config.get("backbone_config", config)
        # Windows of 14 and 7 would pad a view's maps of 16 and 8 cells to three times their area.
        windows = [{14: 16, 7: 8}.get(n, n) for n in config["window_size_per_stage"][2:]]
        return config | {"window_size_per_stage": config["window_size_per_stage"][:2] + windows}

    def forward(self, colours: Tensor) -> list[Tensor]:
        pixels = resize(colours, [32 * max(round(side / 32), 1) for side in colours.shape[2:]])
        stages = self.model(pixels).intermediate_hidden_states
        return [F.layer_norm(stage, stage.shape[-1:]).permute(0, 3, 1, 2) for stage in stages]


# By the `model_type` of config.json.
_FAMILIES: dict[str, type[Frozen]] = {
    "dinov2": Dinov2,
    "dinov2_with_registers": Dinov2WithRegisters,
    **dict.fromkeys(("sam2", "sam2_video", "sam2_hiera_det_model"), Hiera),
}


def family_of(name: str, config: dict[str, Any]) -> type[Frozen]:
    if (family := _FAMILIES.get(str(config.get("model_type")))) is None:
        raise ValueError(
            f"{name} is a model of type {config.get('model_type')!r}. A frozen encoder must be a "
            "DINOv2 or a SAM 2, such as facebook/dinov2-base or facebook/sam2.1-hiera-small."
        )
    return family


def frozen_parts(module: nn.Module) -> dict[str, Frozen]:
    return {name: part for name, part in module.named_modules() if isinstance(part, Frozen)}


def frozen_keys(module: nn.Module) -> set[str]:
    """The keys of a module's state that belong to frozen encoders."""
    parts = frozen_parts(module).items()
    return {key for name, part in parts for key in part.state_dict(prefix=f"{name}.")}

"""The choices that a run makes for itself, and the model that it starts from."""

import copy
import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from tcrefine._files import write_text
from tcrefine.correction.head import Head
from tcrefine.experiments.inventory import Inventory
from tcrefine.layer.checkpoint import Location
from tcrefine.layer.refiner import TCGeodesicRefiner
from tcrefine.layer.segmenter import TCSegmenter

_STEPS_PER_FILE, _FEWEST_STEPS, _MOST_STEPS = 10, 600, 3000
_SLICES_PER_SCAN = 20  # that are worth an image each
_DECODER_CHANNELS = 64
_RATES = {"encoder_rate": 5e-4, "network_rate": 4e-3, "refiner_rate": 6e-3}
_FINE_TUNING = 0.2  # times the network's rates


@dataclass(frozen=True, eq=False)
class Plan:
    data: Inventory
    steps: int
    size: int
    batch_size: int
    spacing: float | None
    accelerator: str
    precision: str
    start: TCSegmenter | None
    pretrained: bool

    @property
    def rates(self) -> dict[str, float]:
        slower = 1.0 if self.start is None else _FINE_TUNING
        return {k: v * (1 if k == "refiner_rate" else slower) for k, v in _RATES.items()}

    def under(self, trainer: Mapping[str, Any]) -> "Plan":
        """The plan, where the user's settings for the Trainer overrule it."""
        given = {
            name: str(trainer[name]) for name in ("accelerator", "precision") if name in trainer
        }
        if given.get("accelerator") == "cpu":
            given.setdefault("precision", _cpu_precision())
        steps = trainer.get("max_steps", -1)
        return replace(self, steps=steps if steps > 0 else self.steps, **given)  # type: ignore[arg-type]

    def settings(self) -> dict[str, Any]:
        """What must stay the same for a run to be resumed."""
        data, start = self.data, self.start
        return {
            "steps": self.steps,
            "size": self.size,
            "classes": list(data.labels),
            "ignore": data.ignore,
            "files": hashlib.sha256(json.dumps(data.names()).encode()).hexdigest()[:16],
            "start": self.pretrained
            if start is None
            else round(sum(float(p.detach().float().abs().sum()) for p in start.parameters())),
        }

    def __str__(self) -> str:
        data = self.data
        counts = ", ".join(f"{len(pairs)} {name}" for name, pairs in data.splits.items())
        labels = map(str, data.shown_labels)
        imagenet = "ImageNet weights" if self.pretrained else "random weights"
        rows = {
            "data": f"{counts} ({'images' if self.spacing is None else 'volumes'})",
            "classes": f"background and {', '.join(labels) or 'one object'}",
            "network": f"DeepLabv3+ on ResNet-18, from {imagenet}"
            if self.start is None
            else "the one given, fine-tuned",
            "size": f"{self.size} px" + (f" of {self.spacing:.2f} mm" if self.spacing else ""),
            "training": f"{self.steps} steps of {self.batch_size}",
            "device": f"{self.accelerator}, precision {self.precision}",
        }
        lines = [f"  {name:9}{text}" for name, text in rows.items()]
        return "\n".join(["Plan", *lines, *(f"  note     {note}" for note in data.notes)])


def _cpu_precision() -> str:
    """Emulated bfloat16 is several times slower than float32."""
    fast = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    return "bf16-mixed" if fast else "32-true"


def _hardware() -> tuple[str, str]:
    if torch.cuda.is_available():
        fast = torch.cuda.is_bf16_supported(including_emulation=False)
        return "cuda", "bf16-mixed" if fast else "32-true"
    return ("mps", "32-true") if torch.backends.mps.is_available() else ("cpu", _cpu_precision())


def make_plan(
    data: Inventory,
    *,
    steps: int | None,
    size: int | None,
    start: TCSegmenter | Location | None,
    pretrained: bool,
) -> Plan:
    start = start if start is None or isinstance(start, TCSegmenter) else TCSegmenter.load(start)
    accelerator, precision = _hardware()
    if size is None:
        affordable = 128 if accelerator == "cpu" else 256
        size = (start and start.config.size) or min(affordable, max(64, 32 * round(data.side / 32)))
    if steps is None:
        worth = len(data.splits["train"]) * (_SLICES_PER_SCAN if data.spacing else 1)
        steps = min(max(_STEPS_PER_FILE * worth, _FEWEST_STEPS), _MOST_STEPS)
    # Training sees windows on a scan, so a slice may be up to twice as wide.
    spacing = data.spacing and (
        (start and start.config.spacing) or data.spacing * max(1, data.side / (2 * size))
    )
    batch_size = 4 if accelerator == "cpu" else 8
    return Plan(data, steps, size, batch_size, spacing, accelerator, precision, start, pretrained)


def new_segmenter(plan: Plan, *, download: bool = True, keep_head: bool = True) -> TCSegmenter:
    """A model with a learned score, and whichever of the start's weights still fit it."""
    data, start, scans = plan.data, plan.start, plan.spacing is not None
    wanted: dict[str, Any] = {
        "classes": data.classes,
        "size": None if scans else plan.size,
        "spacing": plan.spacing,
        "labels": None if data.labels == tuple(range(1, data.classes)) else data.shown_labels,
    }
    if start is None:
        return TCSegmenter(
            feature_layer="decoder",
            decoder_channels=_DECODER_CHANNELS,
            pretrained=plan.pretrained and download,
            **wanted,
        )
    config = asdict(start.config) | wanted
    config["window"] = start.config.window if scans else None
    own = copy.deepcopy(start.backbone) if config["architecture"] is None else None
    if config["feature_layer"] is None:
        raise ValueError("The curve's cost needs the network's features. Name a feature_layer.")
    segmenter = TCSegmenter(network=own, **config)
    if (given := segmenter.config.classes) != data.classes and (given, data.classes) != (2, 1):
        raise ValueError(
            f"Your network gives {given} channel(s), and the data needs {data.classes}."
        )
    if keep_head and isinstance(start.refiner.correction, Head):
        segmenter.refiner = TCGeodesicRefiner(features=segmenter.refiner.features, head=True)
    shapes = {name: tensor.shape for name, tensor in segmenter.state_dict().items()}
    fitting = {k: v for k, v in start.state_dict().items() if shapes.get(k) == v.shape}
    segmenter.load_state_dict(fitting, strict=False)
    return segmenter


def claim(folder: Path, settings: dict[str, Any], outputs: tuple[str, ...]) -> None:
    """Write a run's settings down, unless the folder holds another's work."""
    path, text = folder / "run.json", json.dumps(settings, indent=1) + "\n"
    taken = [name for name in outputs if (folder / name).exists()]
    if path.exists():
        try:
            before = dict(json.loads(path.read_text("utf-8")))
        except (TypeError, ValueError):
            before = {}
        differ = [k for k, v in json.loads(text).items() if before.get(k, ...) != v]
        began = any(file.suffix in (".ckpt", ".safetensors") for file in folder.rglob("*"))
        if differ and (began or "command" not in before):
            raise FileExistsError(
                f"{folder} holds a run that differs in: {', '.join(differ)}. To resume it, repeat "
                "its command; for a new run, choose another -o."
            )
    elif taken:
        raise FileExistsError(f"{folder / taken[0]} is not this run's. Choose another -o.")
    write_text(path, text, overwrite=True)

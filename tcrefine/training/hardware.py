"""The device and the precision to train with."""

from collections.abc import Mapping
from typing import Any

import torch


def _precision(accelerator: str) -> str:
    """Emulated bfloat16 is several times slower than float32."""
    fast = accelerator == "cpu" and (
        torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    )
    if accelerator in ("cuda", "gpu") and torch.cuda.is_available():
        fast = torch.cuda.is_bf16_supported(including_emulation=False)
    return "bf16-mixed" if fast else "32-true"


def on_hardware(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's settings, with the accelerator, devices and precision that they leave open."""
    accelerator = settings.get("accelerator", "auto")
    if accelerator == "auto":
        accelerator = (
            "cuda"
            if torch.cuda.is_available()
            else "mps"
            if torch.backends.mps.is_available()
            else "cpu"
        )
    chosen = {
        "devices": "auto" if "strategy" in settings else 1,
        "precision": _precision(accelerator),
    }
    return {**chosen, **settings, "accelerator": accelerator}

"""Building a segmentation-models-pytorch network from its stored configuration."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import segmentation_models_pytorch as smp
from torch import nn

DEFAULT_ARCHITECTURE = "DeepLabV3Plus"
Colour = tuple[float, ...]
_IMAGENET = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_HALF = ((0.5,) * 3, (0.5,) * 3)
# smp keeps its own encoders' statistics online. These families differ from ImageNet's.
_STATISTICS = {
    "dpn": ((124 / 255, 117 / 255, 104 / 255), (1 / (0.0167 * 255),) * 3),
    "inception": _HALF,
    "xception": _HALF,
    "timm-tf_efficientnet_lite": _HALF,
}


@dataclass(frozen=True)
class BackboneConfig:
    """What is stored beside a backbone's weights; `TCSegmenter` documents each field.

    The defaults from `architecture` on are what a file of format 1, which lacks them, means.
    """

    encoder: str = "tu-resnet18"
    decoder_channels: int = 128
    classes: int = 1
    size: int | None = 224
    spacing: float | None = None
    window: int | None = None
    three_planes: bool = False
    architecture: str | None = DEFAULT_ARCHITECTURE  # None for a user's own network
    feature_layer: str | None = "decoder"
    mean: Colour = _IMAGENET[0]
    std: Colour = _IMAGENET[1]
    labels: tuple[int | str, ...] | None = None


def _decoder_options(config: BackboneConfig, kind: type[nn.Module]) -> dict[str, Any]:
    known = inspect.signature(kind.__init__).parameters
    # The usual rates (12, 24, 36) reach past a 14 x 14 feature map and see only padding.
    options = {"decoder_atrous_rates": (2, 4, 6), "decoder_channels": config.decoder_channels}
    return {
        name: value
        for name, value in options.items()
        if name in known and type(known[name].default) is type(value)
    }


def build_backbone(config: BackboneConfig, *, pretrained: bool) -> nn.Module:
    """Make the network. Only `pretrained=True` downloads anything."""
    kinds = smp.MODEL_ARCHITECTURES_MAPPING
    if (kind := kinds.get(str(config.architecture).lower())) is None:
        names = ", ".join(known.__name__ for known in kinds.values())
        raise ValueError(f"Unknown architecture {config.architecture!r}. Choose one of {names}.")
    options = {"classes": config.classes, **_decoder_options(config, kind)}
    imagenet = True if config.encoder.startswith("tu-") else "imagenet"
    try:
        network: nn.Module = kind(
            config.encoder, encoder_weights=imagenet if pretrained else None, **options
        )
    except Exception as error:  # each hub client has its own
        if not pretrained:
            raise
        kind(config.encoder, encoder_weights=None, **options)  # a wrong name fails here too
        raise OSError(
            f"The ImageNet weights of {config.encoder} could not be downloaded "
            f"({type(error).__name__}). Connect to huggingface.co once, or copy a filled "
            "~/.cache/huggingface here. Or go without: pretrained=False, or for `tcrefine train`, "
            "--from photo or --no-pretrained."
        ) from error
    if kind in (smp.DeepLabV3, smp.DeepLabV3Plus):
        # Batch norm on the pooled 1 x 1 map cannot train on a batch of one.
        pooled = next(n for n, _ in network.named_modules() if n.endswith("convs.4.2"))
        network.set_submodule(pooled, nn.GroupNorm(1, config.decoder_channels))
    return network


def with_own_statistics(config: BackboneConfig, network: Any) -> BackboneConfig:
    """`config` with the mean and deviation that the encoder's ImageNet weights expect."""
    timm = getattr(getattr(network.encoder, "model", None), "pretrained_cfg", {})
    family = (found for name, found in _STATISTICS.items() if config.encoder.startswith(name))
    mean, std = (timm["mean"], timm["std"]) if "mean" in timm else next(family, _IMAGENET)
    return replace(config, mean=tuple(mean), std=tuple(std))

"""DeepLabv3+, and the resizing that lets it take images of any size."""

from dataclasses import dataclass

import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from torch import Tensor, nn

_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_STD = (0.229, 0.224, 0.225)
_STRIDE = 16


@dataclass(frozen=True)
class BackboneConfig:
    """What is stored beside a backbone's weights; `TCSegmenter` documents each field."""

    encoder: str = "tu-resnet18"
    decoder_channels: int = 128
    classes: int = 1
    size: int | None = 224
    spacing: float | None = None
    window: int | None = None
    three_planes: bool = False


def build_backbone(config: BackboneConfig, *, pretrained: bool) -> nn.Module:
    """Make the network. Only `pretrained=True` downloads anything."""
    imagenet = True if config.encoder.startswith("tu-") else "imagenet"
    network: nn.Module = smp.DeepLabV3Plus(
        config.encoder,
        encoder_weights=imagenet if pretrained else None,
        decoder_channels=config.decoder_channels,
        # The usual rates (12, 24, 36) reach past a 14 x 14 feature map and see only padding.
        decoder_atrous_rates=(2, 4, 6),
        classes=config.classes,
    )
    # Batch norm on the pooled 1 x 1 map cannot train on a batch of one.
    network.set_submodule("decoder.aspp.0.convs.4.2", nn.GroupNorm(1, config.decoder_channels))
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def run_backbone(network: nn.Module, images: Tensor, size: int | None) -> Tensor:
    """Map images (B, 3, H, W) in [0, 1] to logits (B, C, H, W)."""
    height, width = images.shape[-2:]
    mean, std = (images.new_tensor(v)[:, None, None] for v in (_IMAGENET_MEAN, _IMAGENET_STD))
    if size is not None and (height, width) != (size, size):
        images = F.interpolate(images, (size, size), mode="bilinear", antialias=True)
    rows, columns = images.shape[-2:]
    below, right = (max(2 * _STRIDE - n, -n % _STRIDE) for n in (rows, columns))
    padded = F.pad((images - mean) / std, (0, right, 0, below), mode="replicate")
    logits: Tensor = network(padded.contiguous(memory_format=torch.channels_last))
    logits = logits[..., :rows, :columns].to(images.dtype)
    if (rows, columns) != (height, width):
        logits = F.interpolate(logits, (height, width), mode="bilinear", antialias=True)
    return logits

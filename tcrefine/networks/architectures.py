"""Building a network from its stored configuration."""

import inspect
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from tcrefine.networks.config import DEFAULT_ARCHITECTURE, IMAGENET, BackboneConfig
from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.networks.frozen import Published, family_of
from tcrefine.networks.hub import fetch, frozen_names
from tcrefine.networks.preparation import Preparation
from tcrefine.networks.running import final_activation
from tcrefine.networks.unet3d import UNET_3D, UNet3d

_HALF = ((0.5,) * 3, (0.5,) * 3)
# smp keeps its own encoders' statistics online. These families differ from ImageNet's.
_STATISTICS = {
    "dpn": ((124 / 255, 117 / 255, 104 / 255), (1 / (0.0167 * 255),) * 3),
    "inception": _HALF,
    "xception": _HALF,
    "timm-tf_efficientnet_lite": _HALF,
}
_WITHOUT = "go without: pretrained=False, or in `train`, --from photo or --no-pretrained."
# They say where a network's first weights came from. A file must never make timm open another.
_OF_FIRST_WEIGHTS = ("encoder_weights", "checkpoint_path", "pretrained", "cache_dir")


def _outputs(config: BackboneConfig) -> int:
    return config.classes + config.instances


def _check_encoder(name: str, pretrained: bool) -> None:
    import segmentation_models_pytorch as smp
    import timm

    model = name.removeprefix("tu-")
    if name in smp.encoders.encoders or smp.encoders.is_equivalent_to_timm_universal(name):
        return
    if model == name or not (":" in model or timm.is_model(model)):  # a colon names a hub
        raise ValueError(
            f"Unknown encoder {name!r}. Give one of segmentation-models-pytorch's, such as "
            "tu-resnet18; a frozen one, such as dinov2-small; or a folder with a config.json."
        )
    if pretrained and not (":" in model or timm.is_model_pretrained(model)):
        raise ValueError(f"{name} has no ImageNet weights. Choose another encoder, or {_WITHOUT}")


def _decoder_options(config: BackboneConfig, kind: type[nn.Module]) -> dict[str, Any]:
    known = inspect.signature(kind.__init__).parameters
    # The usual rates (12, 24, 36) reach past a 14 x 14 feature map and see only padding.
    options = {"decoder_atrous_rates": (2, 4, 6), "decoder_channels": config.decoder_channels}
    return {
        name: value
        for name, value in options.items()
        if name in known and type(known[name].default) is type(value)
    }


def _structural(arguments: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in arguments.items() if not k.startswith(_OF_FIRST_WEIGHTS)}


def _smp_network(config: BackboneConfig, pretrained: bool) -> nn.Module:
    import segmentation_models_pytorch as smp

    kinds, name = smp.MODEL_ARCHITECTURES_MAPPING, config.encoder
    if (kind := kinds.get(str(config.architecture).lower())) is None:
        names = ", ".join(known.__name__ for known in kinds.values())
        raise ValueError(f"Unknown architecture {config.architecture!r}. Choose one of {names}.")
    _check_encoder(name, pretrained)
    # Some were published under another name than "imagenet", such as "imagenet+5k".
    known = smp.encoders.encoders.get(name, {}).get("pretrained_settings", {})
    weights = (
        True
        if name.startswith("tu-")
        else min(known, key=lambda k: k != "imagenet", default="imagenet")
    )
    own = config.arguments
    options = _decoder_options(config, kind) if own is None else _structural(own)
    planes = 1 if len(config.mean) == 1 else config.preparation.planes
    options |= {"classes": _outputs(config), "in_channels": planes}

    try:
        network: nn.Module = kind(name, encoder_weights=weights if pretrained else None, **options)
    except Exception as error:  # each hub client has its own
        if not pretrained:
            raise
        _smp_network(config, pretrained=False)  # any other cause shows here too
        raise OSError(
            f"The ImageNet weights of {name} could not be downloaded ({type(error).__name__}). "
            f"Connect to huggingface.co once, or copy a filled ~/.cache/huggingface here. "
            f"Or {_WITHOUT}"
        ) from error
    if own is None and kind in (smp.DeepLabV3, smp.DeepLabV3Plus):
        # Batch norm on the pooled 1 x 1 map cannot train on a batch of one.
        pooled = next(n for n, _ in network.named_modules() if n.endswith("convs.4.2"))
        network.set_submodule(pooled, nn.GroupNorm(1, config.decoder_channels))
    return network


def is_smp(network: nn.Module) -> bool:
    """Whether it is one of segmentation-models-pytorch's, without importing that."""
    return any(kind.__name__ == "SMPHubMixin" for kind in type(network).__mro__)


def _layout(network: nn.Module) -> tuple[list[str], dict[str, Any]]:
    """Its layers and the shapes of its weights, but for an activation, which is never applied."""
    skipped = f"{final_activation(network)}."
    layers = [
        f"{name}: {'BatchNorm' if 'BatchNorm' in type(layer).__name__ else type(layer).__name__}"
        f"({layer.extra_repr().partition('momentum')[0]})"
        for name, layer in network.named_modules()
        if not f"{name}.".startswith(skipped)
    ]
    return layers, {name: value.shape for name, value in network.state_dict().items()}


def describe_smp(
    network: Any, size: int | None, mean: float | Sequence[float], std: float | Sequence[float]
) -> BackboneConfig:
    """The configuration from which `build_backbone` makes the same network again."""
    if not is_smp(network):
        raise TypeError(
            f"from_smp needs a segmentation-models-pytorch model, not a {type(network).__name__}. "
            "For any other module, use TCSegmenter(network=..., size=..., mean=..., std=...)."
        )
    arguments = json.loads(json.dumps(_structural(network.config or {})))
    planes = arguments.pop("in_channels", 3)

    def per_channel(name: str, given: Any) -> tuple[float, ...]:
        values = torch.as_tensor(given, dtype=torch.float64).flatten()
        usable = values.isfinite().all() and (name == "mean" or (values > 0).all())
        if len(values) not in (1, planes) or not usable:
            raise ValueError(
                f"{name} must be one number or one for each of the network's {planes} input "
                f"channel(s), and std must be above 0, but it is {given}."
            )
        return tuple(values.expand(planes).tolist())

    config = BackboneConfig(
        arguments.pop("encoder_name", ""),
        classes=arguments.pop("classes", 1),
        architecture=type(network).__name__,
        mean=per_channel("mean", mean),
        std=per_channel("std", std),
        preparation=Preparation.of_planes(planes, size=size, neighbours=False, axis=None),
        arguments=arguments,
    )
    with torch.random.fork_rng(devices=[]), suppress(TypeError, ValueError):
        if _layout(_smp_network(config, pretrained=False)) == _layout(network):
            return config
    raise ValueError(
        f"This {config.architecture} cannot be built again from a file: it is a subclass, was "
        "changed after it was built, or was given a class or function as an argument. Use "
        'TCSegmenter(network=..., feature_layer="decoder", size=..., mean=..., std=...).'
    )


def _frozen_network(config: BackboneConfig, sources: Sequence[Published]) -> nn.Module:
    if str(config.architecture).lower() != DEFAULT_ARCHITECTURE.lower():
        raise ValueError("Frozen encoders have a decoder of their own. Leave architecture out.")
    return FrozenNetwork(
        [family_of(source.name, source.config)(source) for source in sources],
        shown=config.preparation.shown,
        planes=config.preparation.planes,
        classes=_outputs(config),
        width=config.decoder_channels,
        context=config.context,
    )


def build_backbone(
    config: BackboneConfig, *, pretrained: bool, sources: Sequence[Published] = ()
) -> nn.Module:
    """Make the network. Frozen encoders are fetched unless their `sources` are given."""
    if config.encoder == UNET_3D:
        if config.preparation.depth is None:
            raise ValueError(f"{UNET_3D} is planned from your scans. Use `tcrefine train`.")
        return UNet3d(config.preparation.channels or 1, config.classes)
    sources = sources or [fetch(name) for name in frozen_names(config.encoder)]
    return _frozen_network(config, sources) if sources else _smp_network(config, pretrained)


def with_own_statistics(config: BackboneConfig, network: Any) -> BackboneConfig:
    """`config` with the mean and deviation that the encoder's ImageNet weights expect."""
    timm = getattr(getattr(getattr(network, "encoder", None), "model", None), "pretrained_cfg", {})
    family = (found for name, found in _STATISTICS.items() if config.encoder.startswith(name))
    mean, std = (timm["mean"], timm["std"]) if "mean" in timm else next(family, IMAGENET)
    planes = config.preparation.planes
    if isinstance(network, UNet3d):
        planes = config.preparation.channels or 1
    if planes != 3:
        mean, std = ([sum(values) / 3] * planes for values in (mean, std))
    return replace(config, mean=tuple(mean), std=tuple(std))

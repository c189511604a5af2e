"""`TCSegmenter`."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor, nn

from tcrefine.imaging.filters import three_channels
from tcrefine.layer.backbone import (
    DEFAULT_ARCHITECTURE,
    BackboneConfig,
    build_backbone,
    with_own_statistics,
)
from tcrefine.layer.checkpoint import Location, as_json, read_checkpoint, write_checkpoint
from tcrefine.layer.inputs import check_image
from tcrefine.layer.network import Prediction, evaluating, named_layer, predict, trial_images
from tcrefine.layer.outputs import SegmenterOutput
from tcrefine.layer.refiner import TCGeodesicRefiner

_Segmenter = TypeVar("_Segmenter", bound="TCSegmenter")


class TCSegmenter(nn.Module):
    """A network (`.backbone`) followed by a `TCGeodesicRefiner` (`.refiner`).

    Args:
        refiner: If you name an `architecture` or a `feature_layer`, the default is one that learns
            its score from the network's features. Otherwise it is the untrained one.
        architecture: Any of segmentation-models-pytorch's, such as "Unet". DeepLabv3+ by default.
        encoder: The name of a segmentation-models-pytorch encoder.
        decoder_channels: The decoder's width, where that is one number.
        classes: 1 for a sigmoid, or the number of classes with the background.
        labels: What `tcrefine segment` writes for classes 1, 2, ..., if not those numbers: other
            numbers, or colours such as "#ff0000".
        network: Your own module, in place of an architecture. It returns logits at any resolution,
            alone or under "out" or "logits" in a dictionary.
        feature_layer: A name from the network's `named_modules()`, whose output a learned score
            reads. For an `architecture` it is "decoder".
        mean: Subtracted from each channel of the images, which lie in [0, 1]. By default the
            encoder's own, and 0 for your network. A single value makes the images grey.
        std: What they are then divided by.
        size: The backbone sees each image squeezed to this square; None keeps its own size. By
            default 224, and None for your network. A learned score works on the same square.
        spacing: For scans: the millimetres a pixel that volumes are resampled to.
        window: For scans of one compact organ: find it first, segment a square of this many
            pixels around it, and drop pieces that lie far from it in 3D.
        three_planes: For scans: average the network's logits over slices across all three axes.
        pretrained: Start the encoder from ImageNet weights, which are downloaded.
    """

    def __init__(
        self,
        *,
        refiner: TCGeodesicRefiner | None = None,
        architecture: str | None = None,
        encoder: str = BackboneConfig.encoder,
        decoder_channels: int = BackboneConfig.decoder_channels,
        classes: int = BackboneConfig.classes,
        labels: Sequence[int | str] | None = None,
        network: nn.Module | None = None,
        feature_layer: str | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        size: int | Literal["default"] | None = "default",
        spacing: float | None = BackboneConfig.spacing,
        window: int | None = BackboneConfig.window,
        three_planes: bool = BackboneConfig.three_planes,
        pretrained: bool = False,
    ) -> None:
        super().__init__()
        if network is not None and (architecture is not None or pretrained):
            raise ValueError("Give a network of your own, or an architecture to build; not both.")
        side = (BackboneConfig.size if network is None else None) if size == "default" else size
        config = BackboneConfig(
            encoder, decoder_channels, classes, side, spacing, window, three_planes
        )
        config = replace(config, labels=tuple(labels) if labels else None)
        if network is None:
            layer, kind = feature_layer or "decoder", architecture or DEFAULT_ARCHITECTURE
            config = replace(config, architecture=kind, feature_layer=layer)
            self.backbone = build_backbone(config, pretrained=pretrained)
            config = with_own_statistics(config, self.backbone)
        else:
            self.backbone = network
            config = replace(
                config, architecture=None, feature_layer=feature_layer, mean=(0, 0, 0), std=(1,)
            )
        self.config = replace(config, mean=tuple(mean or config.mean), std=tuple(std or config.std))
        if self.config.feature_layer is not None:
            named_layer(self.backbone, self.config.feature_layer)

        learns = refiner is None and (architecture or feature_layer) is not None
        channels = None
        if learns or network is not None:
            with torch.no_grad(), evaluating(self.backbone):
                images = trial_images(self.backbone, self.config)
                logits, features = predict(self.backbone, images, self.config, tap=learns)
            self.config = replace(self.config, classes=logits.shape[1])
            channels = None if features is None else features.shape[1]
            if refiner is None:
                refiner = TCGeodesicRefiner(features=channels).to(images.device)
        self.refiner = TCGeodesicRefiner() if refiner is None else refiner
        if self.refiner.features and self.config.feature_layer is None:
            raise ValueError("This refiner reads the network's features. Name a feature_layer.")

    @property
    def grid(self) -> int | None:
        """The side of the square that a learned score's curves are drawn on."""
        return self.refiner.options.grid or self.config.size

    def train(self, mode: bool = True) -> Self:
        """A frozen network stays in eval mode, or its batch norms would still change."""
        super().train(mode)
        weights = list(self.backbone.parameters())
        if weights and not any(p.requires_grad for p in weights):
            self.backbone.eval()
        return self

    def _predict(self, images: Tensor, *, tap: bool) -> Prediction:
        check_image(images)
        return predict(self.backbone, three_channels(images), self.config, tap=tap)

    def network_logits(self, images: Tensor) -> Tensor:
        """The backbone alone: logits (B, C, H, W) for images (B, 3, H, W) in [0, 1]."""
        return self._predict(images, tap=False).logits

    def forward(
        self, images: Tensor, *, logits: Tensor | None = None, **options: Any
    ) -> SegmenterOutput:
        """Segment images (B, 3, H, W) in [0, 1]. `options` go to the refiner, for this call.

        `logits` take the place of the network's own, such as their mean over several views.
        """
        features = None
        if logits is None or self.refiner.features:
            own, features = self._predict(images, tap=bool(self.refiner.features))
            logits = own if logits is None else logits
        if features is not None:
            options = {"grid": self.grid, "features": features, **options}
        out = self.refiner(logits, images, **options)
        return SegmenterOutput(
            out.mask, out.logits, out.energy, out.contours, logits, score=out.score
        )

    def _config(self) -> dict[str, Any]:
        return {"backbone": asdict(self.config), "refiner": self.refiner._config()}

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the backbone, the refiner and their configuration to a safetensors file."""
        parts = {"backbone": self.backbone, "refiner": self.refiner}
        write_checkpoint(path, self._config(), parts, overwrite=overwrite)

    @classmethod
    def load(
        cls, name_or_path: Location, *, network: nn.Module | None = None, **options: Any
    ) -> Self:
        """Load "photo", "atrium" or a file, in float32 and in eval mode. Nothing is downloaded.

        A file holds no code, so if it was saved with your own `network`, give one like it: its
        weights are replaced. `options` override those stored for the refiner.
        """
        checkpoint = read_checkpoint(name_or_path)
        if "backbone" not in checkpoint.config:
            raise ValueError(
                f"{checkpoint.path} holds a refiner and no network. Open it with "
                "TCGeodesicRefiner.load, or use it with `tcrefine refine`."
            )
        config = {**checkpoint.config, "refiner": {**checkpoint.config["refiner"], **options}}
        segmenter = rebuilt(cls, config, network, str(checkpoint.path))
        checkpoint.load_into(segmenter.backbone, "backbone", own=network is not None)
        checkpoint.load_into(segmenter.refiner, "refiner")
        return segmenter.eval()


def configuration(segmenter: TCSegmenter) -> str:
    """All but the weights, as JSON."""
    return as_json(segmenter._config())


def rebuilt(
    kind: type[_Segmenter], config: dict[str, Any], network: nn.Module | None, source: str
) -> _Segmenter:
    """A segmenter with a stored configuration, and new weights."""
    backbone = asdict(BackboneConfig(**config["backbone"]))
    if (backbone["architecture"] is None) != (network is not None):
        raise ValueError(
            f"{source} was saved with your own network, and holds no code. In Python, build that "
            "network and pass it as network=."
            if network is None
            else f"{source} describes its own network. Leave network= out."
        )
    return kind(refiner=TCGeodesicRefiner(**config["refiner"]), network=network, **backbone)

"""`TCSegmenter`."""

from dataclasses import asdict
from typing import Any, Self

from torch import Tensor, nn

from tcrefine.imaging.filters import three_channels
from tcrefine.layer.backbone import BackboneConfig, build_backbone, run_backbone
from tcrefine.layer.checkpoint import Location, read_checkpoint, write_checkpoint
from tcrefine.layer.inputs import check_image
from tcrefine.layer.outputs import SegmenterOutput
from tcrefine.layer.refiner import TCGeodesicRefiner


class TCSegmenter(nn.Module):
    """DeepLabv3+ (`.backbone`) followed by a `TCGeodesicRefiner` (`.refiner`).

    Args:
        refiner: By default, an untrained one.
        encoder: The name of a segmentation-models-pytorch encoder.
        decoder_channels: The decoder's width.
        classes: 1 for a sigmoid, or the number of classes with the background.
        size: The backbone sees each image squeezed to this square; None keeps its own size. The
            refiner always works at the image's own size.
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
        encoder: str = BackboneConfig.encoder,
        decoder_channels: int = BackboneConfig.decoder_channels,
        classes: int = BackboneConfig.classes,
        size: int | None = BackboneConfig.size,
        spacing: float | None = BackboneConfig.spacing,
        window: int | None = BackboneConfig.window,
        three_planes: bool = BackboneConfig.three_planes,
        pretrained: bool = False,
    ) -> None:
        super().__init__()
        self.config = BackboneConfig(
            encoder, decoder_channels, classes, size, spacing, window, three_planes
        )
        self.backbone = build_backbone(self.config, pretrained=pretrained)
        self.refiner = TCGeodesicRefiner() if refiner is None else refiner

    def network_logits(self, images: Tensor) -> Tensor:
        """The backbone alone: logits (B, C, H, W) for images (B, 3, H, W) in [0, 1]."""
        check_image(images)
        images = three_channels(images).to(next(self.backbone.parameters()).dtype)
        return run_backbone(self.backbone, images, self.config.size)

    def forward(self, images: Tensor, **options: Any) -> SegmenterOutput:
        """Segment images (B, 3, H, W) in [0, 1]. `options` go to the refiner, for this call."""
        logits = self.network_logits(images)
        out = self.refiner(logits, images, **options)
        return SegmenterOutput(out.mask, out.logits, out.energy, out.contours, logits)

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the backbone, the refiner and their configuration to a safetensors file."""
        config = {"backbone": asdict(self.config), "refiner": self.refiner._config()}
        parts = {"backbone": self.backbone, "refiner": self.refiner}
        write_checkpoint(path, config, parts, overwrite=overwrite)

    @classmethod
    def load(cls, name_or_path: Location, **options: Any) -> Self:
        """Load "photo", "atrium" or a file, in float32 and in eval mode. Nothing is downloaded.

        `options` override those stored for the refiner.
        """
        checkpoint = read_checkpoint(name_or_path)
        if "backbone" not in checkpoint.config:
            raise ValueError(
                f"{checkpoint.path} holds a refiner and no network. Open it with "
                "TCGeodesicRefiner.load, or use it with `tcrefine refine`."
            )
        refiner = TCGeodesicRefiner._restore(checkpoint, options)
        segmenter = cls(refiner=refiner, **checkpoint.config["backbone"])
        checkpoint.load_into(segmenter.backbone, "backbone")
        return segmenter.eval()

"""`TCSegmenter`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor, nn

from tcrefine.checkpoint import (
    Checkpoint,
    Location,
    as_json,
    migrated,
    read_checkpoint,
    write_checkpoint,
)
from tcrefine.inference.pipeline import BATCH_SIZE, Pipeline
from tcrefine.inference.results import Prediction
from tcrefine.inference.sources import OnError, listed, predict_each
from tcrefine.networks.architectures import (
    build_backbone,
    describe_smp,
    is_smp,
    with_own_statistics,
)
from tcrefine.networks.config import DEFAULT_ARCHITECTURE, BackboneConfig
from tcrefine.networks.exporting import Elsewhere, Exportable, Runtime, write_onnx
from tcrefine.networks.frozen import Published, frozen_keys, frozen_parts
from tcrefine.networks.hub import FROZEN_SIZE, entry_for, fetch, frozen_names
from tcrefine.networks.preparation import Preparation, check_number
from tcrefine.networks.running import (
    NetworkOutput,
    decode,
    evaluating,
    is_frozen,
    named_layer,
    trial_images,
)
from tcrefine.refiner.inputs import check_image
from tcrefine.refiner.module import TCGeodesicRefiner
from tcrefine.refiner.options import (
    ALL_OPTIONS,
    REFINER_OPTIONS,
    Options,
    check_used,
    takes_options,
)
from tcrefine.refiner.outputs import RefinerOutput

_Segmenter = TypeVar("_Segmenter", bound="TCSegmenter")


@dataclass(eq=False)
class SegmenterOutput(RefinerOutput):
    """A `RefinerOutput`, with what the network itself gave.

    Attributes:
        network_logits: (B, C, H, W), before any correction.
        depth: For a model of instances, (B, 1, H, W): the logit of how deep a pixel lies in its
            object.
    """

    network_logits: Tensor
    depth: Tensor | None = None


class TCSegmenter(nn.Module):
    """A network (`.backbone`) followed by a `TCGeodesicRefiner` (`.refiner`).

    Args:
        refiner: If you name an `architecture`, a `feature_layer` or a frozen encoder, the default
            is one that learns its score from the network's features. Otherwise it is untrained.
        architecture: Any of segmentation-models-pytorch's, such as "Unet". DeepLabv3+ by default.
        encoder: The name of a segmentation-models-pytorch encoder. Or frozen encoders of the
            DINOv2 and SAM 2 families, by their hub names or folders, and joined by +, as in
            "dinov2-small+sam2.1-hiera-tiny". Those are downloaded once.
        decoder_channels: The decoder's width, where that is one number.
        classes: 1 for a sigmoid, or the number of classes with the background.
        labels: What `tcrefine segment` writes for classes 1, 2, ..., if not those numbers: other
            numbers, or colours such as "#ff0000".
        network: Your own module, in place of an architecture. It returns logits at any resolution,
            alone or under "out" or "logits" in a dictionary.
        feature_layer: A name from the network's `named_modules()`, whose output a learned score
            reads. For an `architecture` it is "decoder".
        mean: Subtracted from each channel of the images, which lie in [0, 1]. By default the
            encoder's own, and 0 for your network. A single value makes the images grey, and
            2, or 4 or more, make the network take that many channels.
        std: What they are then divided by.
        size: The backbone sees each image squeezed to this square; None keeps its own size. By
            default 224, or 256 with frozen encoders, and None for your network. A learned score
            works on the same square.
        spacing: For scans: the millimetres a pixel that volumes are resampled to.
        window: For scans of one compact organ: find it first, segment a square of this many
            pixels around it, and drop pieces that lie far from it in 3D.
        three_planes: For scans: average the network's logits over slices across all three axes.
        pretrained: Start an encoder of segmentation-models-pytorch from ImageNet weights, which are
            downloaded.
        stored: What `load` and `tcrefine train` pass in place of most of these.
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
        spacing: float | None = None,
        window: int | None = None,
        three_planes: bool = False,
        pretrained: bool = False,
        stored: tuple[BackboneConfig, Sequence[Published]] | None = None,
    ) -> None:
        super().__init__()
        if network is not None and (architecture is not None or pretrained):
            raise ValueError("Give a network of your own, or an architecture to build; not both.")
        stated = stored is not None or not (mean is None or std is None or size == "default")
        if network is not None and is_smp(network) and not stated:
            raise ValueError(
                "The size and normalisation that this network was trained with cannot be guessed. "
                "Use TCSegmenter.from_smp(network, size=..., mean=..., std=...)."
            )
        frozen = network is None and stored is None and bool(frozen_names(encoder))
        if size == "default":
            size = FROZEN_SIZE if frozen else Preparation.size if network is None else None
        config, sources = stored or (
            BackboneConfig(
                encoder, decoder_channels, classes,
                (architecture or DEFAULT_ARCHITECTURE) if network is None else None,
                feature_layer or ("decoder" if network is None else None),
                mean=tuple(mean or (0, 0, 0)), std=(1,), labels=tuple(labels) if labels else None,
                context=frozen,
                preparation=Preparation.of_planes(
                    len(mean) if mean else 3,
                    size=size, spacing=spacing, window=window, three_planes=three_planes,
                    axis=None,
                ),
            ),
            (),
        )  # fmt: skip
        if network is None:
            self.backbone = build_backbone(config, pretrained=pretrained, sources=sources)
            config = with_own_statistics(config, self.backbone)
        else:
            self.backbone = network
        self.config = replace(config, mean=tuple(mean or config.mean), std=tuple(std or config.std))
        if self.config.feature_layer is not None:
            named_layer(self.backbone, self.config.feature_layer)

        learns = refiner is None and bool(architecture or feature_layer or frozen or stored)
        channels = None
        if learns or network is not None:
            tap = learns or bool(refiner and refiner.features)
            with torch.no_grad(), evaluating(self.backbone):
                images = trial_images(self.backbone, self.config)
                logits, features, _ = decode(self.backbone, images, self.config, tap=tap)
            self.config = replace(self.config, classes=logits.shape[1])
            channels = None if features is None else features.shape[1]
            if refiner is None:
                refiner = TCGeodesicRefiner(features=channels).to(images.device)
        self.refiner = TCGeodesicRefiner() if refiner is None else refiner
        if self.refiner.features and self.config.feature_layer is None:
            raise ValueError("This refiner reads the network's features. Name a feature_layer.")
        if channels and self.refiner.features != channels:
            raise ValueError(
                f"The refiner reads {self.refiner.features} channels, but the network's "
                f"{self.config.feature_layer!r} gives {channels}. Train it on that layer's output."
            )

    @classmethod
    def from_smp(
        cls,
        network: nn.Module,
        *,
        size: int | None,
        mean: float | Sequence[float],
        std: float | Sequence[float],
        refiner: TCGeodesicRefiner | None = None,
    ) -> Self:
        """Wrap a segmentation-models-pytorch model, so that its file loads with no code.

        The network is shared, not copied. Its logits are taken before any `activation`.

        Args:
            network: Built, and perhaps trained.
            size: The side of the square images that it was trained on. None keeps each image's own.
            mean: What was subtracted from images in [0, 1]: one number, or one for each channel.
            std: What they were then divided by. If they were not normalised, give 0 and 1.
            refiner: One that was trained on the output of `network.decoder`. By default a new one,
                which learns its score from that output.

        Example:
            >>> network = smp.Unet("resnet18", in_channels=1)
            >>> model = TCSegmenter.from_smp(network, size=128, mean=0.5, std=0.25)
        """
        config = describe_smp(network, size, mean, std)
        segmenter = cls(refiner=refiner, network=network, stored=(config, ()))
        segmenter.training = network.training
        if refiner is None:
            segmenter.refiner.train(network.training)
        return segmenter

    @property
    def preparation(self) -> Preparation:
        """How an image as stored becomes what the network sees."""
        return self.config.preparation

    @property
    def grid(self) -> int | None:
        """The side of the square that a learned score's curves are drawn on."""
        return self.pipeline.grid

    @property
    def pipeline(self) -> Pipeline:
        """Its parts, as inference takes them."""
        return Pipeline(self.backbone, self.config, self.refiner)

    def train(self, mode: bool = True) -> Self:
        """A frozen network stays in eval mode, or its batch norms would still change."""
        super().train(mode)
        if [*self.backbone.parameters()] and is_frozen(self.backbone):
            self.backbone.eval()
        return self

    def run_network(
        self, images: Tensor, *, encoded: Sequence[Tensor] = (), features: bool = True
    ) -> NetworkOutput:
        """The backbone alone: its `logits`, the `features` that the refiner reads, and any `depth`.

        `images` and `encoded` are those of `forward`.
        """
        check_image(images)
        if self.training and torch.is_grad_enabled() and self.config.calibration:
            self.config = replace(self.config, calibration=None)  # its weights are about to change
        tap = features and bool(self.refiner.features)
        return decode(self.backbone, images, self.config, encoded, tap=tap)

    def network_logits(self, images: Tensor) -> Tensor:
        """The backbone alone: logits (B, C, H, W) for images (B, channels, H, W) in [0, 1]."""
        return self.run_network(images, features=False).logits

    def exportable(self) -> Exportable:
        """The backbone as a module for `torch.export`.

        It maps images in [0, 1] to their logits and, if the refiner reads any, their features.
        """
        return Exportable(self.backbone, self.config, bool(self.refiner.features)).eval()

    def export(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the backbone as one ONNX file, with its preprocessing in the metadata.

        Its input `images` is (batch, planes, size, size) in [0, 1]. Its outputs are `logits`, the
        `features` that a learned score reads, and for instances `depth`.
        """
        model = Exportable(self.backbone, self.config, bool(self.refiner.features))
        write_onnx(model, Path(path), as_json(self.refiner._config()), overwrite=overwrite)

    def with_runtime(self, runtime: Runtime) -> "TCSegmenter":
        """This model, with its exported network run elsewhere, as by onnxruntime or a server.

        Args:
            runtime: From the file's input, as a NumPy array, to all its outputs.

        Example:
            >>> session = onnxruntime.InferenceSession("net.onnx")
            >>> served = model.with_runtime(lambda images: session.run(None, {"images": images}))
            >>> mask = served.predict("cat.jpg").mask
        """
        tap, planes = bool(self.refiner.features), self.preparation.planes
        network = Elsewhere(runtime, Exportable(self.backbone, self.config, tap))
        config = replace(
            self.config,
            architecture=None,
            arguments=None,
            feature_layer="features" if tap else None,
            mean=(0.0,) * planes,
            std=(1.0,),
        )
        return TCSegmenter(refiner=self.refiner, network=network, stored=(config, ()))

    @takes_options(REFINER_OPTIONS, stored=True)
    def forward(
        self, images: Tensor, *, encoded: Sequence[Tensor] = (), curves: bool = True, **options: Any
    ) -> SegmenterOutput:
        """Run the network and then the refiner on a batch.

        It does none of `predict`'s intensity scaling, tiling or test-time augmentation.

        Args:
            images: (B, channels, H, W) in [0, 1].
            encoded: What the network's frozen part gave for these images, if that was kept.
            curves: If false, none is drawn, and the mask is the logits' probabilities.
            **options: For the refiner, in this call; see `tcrefine.Options`.
        """
        logits, features, depth = self.run_network(images, encoded=encoded)
        colours = self.preparation.colours(images)
        out = self.refiner(
            logits, colours, features=features, curves=curves, **self.pipeline.keywords(options)
        )
        return SegmenterOutput(**vars(out), network_logits=logits, depth=depth)

    def _checked(self, given: dict[str, Any]) -> Options:
        options, preparation = self.pipeline.options(**given), self.preparation
        check_used(given, options, learned=bool(self.refiner.features))
        if given.get("second_look") and preparation.tile:
            raise ValueError("second_look would be ignored: this model sees tiles. Leave it out.")
        if "seed_level" in given and not self.config.instances:
            raise ValueError("seed_level would be ignored: it divides instances. Leave it out.")
        return options

    @takes_options(ALL_OPTIONS, stored=True)
    def predict(
        self, source: Any, *, spacing: Sequence[float] | None = None, **options: Any
    ) -> Prediction:
        """Segment a picture or a volume as `tcrefine segment` does, by the stored preparation.

        It runs in eval mode on the model's device, and may be called from several threads.

        Args:
            source: A file's path, or an array with the values as they are stored: (H, W) or
                (H, W, channels), or with `spacing` a volume (H, W, slices) and perhaps channels.
            spacing: Of an array that is a volume, the millimetres along its three axes.
            **options: For this call; see `tcrefine.Options`.

        Example:
            >>> mask = TCSegmenter.load("photo").predict("cat.jpg").mask
        """
        return next(predict_each(self.pipeline, [source], spacing, self._checked(options)))

    @takes_options(ALL_OPTIONS, stored=True)
    def predict_many(
        self,
        sources: Location | Iterable[Any],
        *,
        batch_size: int = BATCH_SIZE,
        spacing: Sequence[float] | None = None,
        on_error: OnError | None = None,
        **options: Any,
    ) -> Iterator[Prediction]:
        """Yield what `predict` gives for each source, in order, holding one batch at a time.

        Args:
            sources: A folder, or any iterable of paths, folders and arrays.
            batch_size: The images, slices or tiles that the network runs on at once. Fewer are
                taken of images larger than 512 x 512.
            spacing: As in `predict`, for all the arrays.
            on_error: Called with a source that fails and its error; the source is then passed
                over. By default the error is raised, after the results before it.
            **options: For this call; see `tcrefine.Options`.

        Example:
            >>> areas = {p.path: p.mask.sum() for p in model.predict_many("images/")}
        """
        check_number("batch_size", batch_size or 0, 1, 2**16)
        pipeline = replace(self.pipeline, batch_size=batch_size)
        each = listed(sources, self.preparation.channels)
        return predict_each(pipeline, each, spacing, self._checked(options), on_error)

    def _sources(self) -> list[Published]:
        own = self.config.architecture is None  # whoever builds that network brings its encoders
        return [] if own else [part.source for part in frozen_parts(self.backbone).values()]

    def _config(self, folder: Path | None = None, *, whole: bool = False) -> dict[str, Any]:
        frozen = [entry_for(source, folder, whole=whole) for source in self._sources()]
        config = {"backbone": asdict(self.config), "refiner": self.refiner._config()}
        return migrated(config | {"frozen": frozen})

    def save(
        self, path: Location, *, overwrite: bool = False, self_contained: bool = False
    ) -> None:
        """Write the backbone, the refiner and their configuration to a safetensors file.

        Frozen encoders are only named in it, unless it is to be `self_contained`.
        """
        config = self._config(Path(path).parent, whole=self_contained)
        more = {
            f"frozen.{number}.{name}": tensor
            for number, source in enumerate(self._sources())
            if "config" in config["frozen"][number]
            for name, tensor in source.tensors.items()
        }
        parts = {"backbone": self.backbone, "refiner": self.refiner}
        named = frozen_keys(self)
        write_checkpoint(path, config, parts, more=more, without=named, overwrite=overwrite)

    @classmethod
    @takes_options(ALL_OPTIONS, stored=True)
    def load(
        cls, name_or_path: Location, *, network: nn.Module | None = None, **options: Any
    ) -> Self:
        """Load "photo", "salient", "atrium" or a file, in float32 and in eval mode.

        Only frozen encoders that the file names are downloaded, once. A file holds no code, so if
        it was saved with your own `network`, give one like it: its weights are replaced. `options`
        override those stored for the refiner.
        """
        checkpoint = read_checkpoint(name_or_path)
        if "backbone" not in checkpoint.config:
            raise ValueError(
                f"{checkpoint.path} holds a refiner and no network. Open it with "
                "TCGeodesicRefiner.load, or use it with `tcrefine refine`."
            )
        config = {**checkpoint.config, "refiner": {**checkpoint.config["refiner"], **options}}
        segmenter = rebuilt(cls, checkpoint._replace(config=config), network)
        segmenter._checked(options)
        own, named = network is not None, frozen_keys(segmenter)
        checkpoint.load_into(segmenter.backbone, "backbone", own=own, without=named)
        checkpoint.load_into(segmenter.refiner, "refiner")
        return segmenter.eval()


def configuration(segmenter: TCSegmenter) -> str:
    """All but the weights, as JSON."""
    return as_json(segmenter._config())


def _source(checkpoint: Checkpoint, number: int, entry: dict[str, Any]) -> Published:
    if "config" not in entry:
        return fetch(entry["name"], entry, Path(checkpoint.path).parent)
    tensors = checkpoint.part(f"frozen.{number}")
    source = Published(entry["name"], entry["config"], tensors, entry.get("revision"))
    if source.digest != entry["sha256"]:
        raise ValueError(
            f"The {source.name} in {checkpoint.path} is damaged. Fetch the file again."
        )
    return source


def rebuilt(
    kind: type[_Segmenter], checkpoint: Checkpoint, network: nn.Module | None
) -> _Segmenter:
    """A segmenter with a stored configuration, and new weights."""
    stored, path = migrated(checkpoint.config), checkpoint.path
    try:
        preparation = Preparation(**stored["backbone"]["preparation"])
        config = BackboneConfig(**stored["backbone"] | {"preparation": preparation})
    except (TypeError, ValueError) as error:
        raise ValueError(f"The configuration in {path} is damaged: {error}") from None
    if (config.architecture is None) != (network is not None):
        raise ValueError(
            f"{path} was saved with your own network, and holds no code. In Python, build that "
            "network and pass it as network=."
            if network is None
            else f"{path} describes its own network. Leave network= out."
        )
    sources = [_source(checkpoint, *entry) for entry in enumerate(stored.get("frozen", ()))]
    with checkpoint.building(sum(t.numel() for source in sources for t in source.tensors.values())):
        refiner = TCGeodesicRefiner(**stored["refiner"])
        return kind(
            refiner=refiner,
            network=network,
            mean=config.mean,
            std=config.std,
            stored=(config, sources),
        )

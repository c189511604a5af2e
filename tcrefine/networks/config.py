"""What is stored beside a network's weights."""

from dataclasses import dataclass, field
from typing import Any

from tcrefine.networks.preparation import Preparation, check_number

DEFAULT_ARCHITECTURE = "DeepLabV3Plus"
Colour = tuple[float, ...]
IMAGENET = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))


@dataclass(frozen=True)
class BackboneConfig:
    """`TCSegmenter` documents most fields.

    The defaults from `architecture` on are what an older file, which lacks them, means.
    """

    encoder: str = "tu-resnet18"
    decoder_channels: int = 128
    classes: int = 1
    architecture: str | None = DEFAULT_ARCHITECTURE  # None for a user's own network
    feature_layer: str | None = "decoder"
    mean: Colour = IMAGENET[0]
    std: Colour = IMAGENET[1]
    labels: tuple[int | str, ...] | None = None
    names: tuple[str, ...] | None = None  # of classes 1, 2, ...
    instances: bool = False  # whether the network has one more channel: each object's depth
    context: bool = False  # whether a decoder on frozen encoders compares the places of a view
    mirrored: bool = False  # whether it was trained on mirrored views too
    never_empty: bool = False  # whether every training file held an object
    trained_on: tuple[str, ...] = ()  # short hashes of images, which are never to be held out
    preparation: Preparation = field(default_factory=Preparation)
    # For `from_smp`: the arguments that the user built the architecture with.
    arguments: dict[str, Any] | None = None
    # The classes that are promised to be one connected component, and to have no holes.
    connected: tuple[int, ...] = ()
    solid: tuple[int, ...] = ()
    calibration: dict[str, Any] | None = None  # of the intervals on sizes, for these very weights

    def __post_init__(self) -> None:
        for name in ("mean", "std", "labels", "names", "trained_on", "connected", "solid"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(value))
        check_number("decoder_channels", self.decoder_channels, 1, 2**14)
        check_number("classes", self.classes, 1, 2**14)

    @property
    def label_values(self) -> list[int]:
        """What masks hold for classes 1, 2, ...; a colour is its number 0xRRGGBB."""
        stored = self.labels or range(1, max(self.classes, 2))
        return [int(v[1:], 16) if isinstance(v, str) else v for v in stored]

    @property
    def coloured(self) -> bool:
        return any(isinstance(label, str) for label in self.labels or ())

"""The plan: every choice that a run makes from its data, each with the flag that overrules it."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from tcrefine.data import augment, choices
from tcrefine.data.inventory import Inventory
from tcrefine.data.views import Augmentation
from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.hub import DEFAULT_ENCODER, FROZEN_SIZE, frozen_names, short_names
from tcrefine.networks.preparation import Preparation, check_number

FAST_ENCODER = "tu-resnet18"
_INSTANCE_ENCODER = "facebook/sam2.1-hiera-tiny"  # many tiles, in which edges are what counts
_VIEWS_OF_INSTANCES = 3  # times as many
_LARGEST_SIZE = 2048
_BATCH_SIZE = 4
_SLICES_PER_SCAN = 20  # that are worth an image each


class _Budget(NamedTuple):
    """So many for each image, within limits."""

    each: float
    fewest: int
    most: int

    def __call__(self, images: float) -> int:
        return min(max(round(self.each * images), self.fewest), self.most)


_STEPS, _FROZEN_STEPS, _VIEWS = (
    _Budget(10, 600, 3000),
    _Budget(6, 1000, 6000),
    _Budget(2, 256, 1024),
)


def _steps_for(encoder: str, worth: float) -> int:
    return (_FROZEN_STEPS if frozen_names(encoder) else _STEPS)(worth)


class Overrides(NamedTuple):
    """What the user chose. None leaves it to the plan."""

    encoder: str | None = None
    steps: int | None = None
    size: int | None = None
    tile: int | Literal["none"] | None = None
    intensities: str | None = None
    mirror: bool | None = None
    pretrained: bool = True


class Start(NamedTuple):
    """A model to go on from."""

    config: BackboneConfig
    frozen: bool  # its whole network


@dataclass(frozen=True, eq=False)
class Plan:
    data: Inventory
    encoder: str
    pretrained: bool
    start: Start | None
    preparation: Preparation
    style: Augmentation
    steps: int
    batch_size: int
    worth: float  # the training set, in images that each fill a view

    @property
    def size(self) -> int:
        return self.style.size

    @property
    def scans(self) -> bool:
        return self.data.facts_in("train")[0].spacing is not None

    @property
    def is_frozen(self) -> bool:
        """Whether it has frozen encoders under a decoder."""
        return bool(frozen_names(self.encoder)) and not (self.start and self.start.frozen)

    @property
    def looks_twice(self) -> bool:
        """Whether the model sees whole images on frozen encoders, and then its objects closer."""
        return self.is_frozen and self.style.tile is None

    def views(self, items: int) -> int:
        """How many to encode, of so many pictures or slices: one of each, if steps allow."""
        worth = self.worth * (_VIEWS_OF_INSTANCES if self.data.instances else 1)
        return min(max(_VIEWS(worth), items), self.steps * self.batch_size)

    def grown(self, files: int, steps: int | None) -> "Plan":
        """The plan for so many more files, with more steps unless those are given."""
        worth = self.worth * (1 + files / len(self.data.splits["train"]))
        return replace(self, worth=worth, steps=steps or _steps_for(self.encoder, worth))

    def _rows(self) -> list[tuple[str, str, str]]:
        data, prepared, start = self.data, self.preparation, self.start
        counts = ", ".join(f"{len(pairs)} {name}" for name, pairs in data.splits.items())
        classes = ", ".join(map(str, data.class_names or data.shown_labels)) or "one object"
        classes = "instances" if data.instances else f"background and {classes}"
        mirrored = "mirrored too" if self.style.mirror else "never mirrored"
        weights = "ImageNet weights" if self.pretrained else "random weights"
        network = f"DeepLabv3+ on {short_names(self.encoder)}" + (
            ", frozen" if self.is_frozen else f", from {weights}"
        )
        if start:
            network = "the one given, " + ("frozen" if start.frozen else "fine-tuned")
        channels = f"all {prepared.channels}" if prepared.channels else "as three colours"
        intensities = {
            "display": "each scan's own range" if self.scans else "as displayed",
            "own": "each file's own range",
            "fixed": "fixed, "
            + ", ".join(f"{low:.6g} to {high:.6g}" for low, high in prepared.span[:3]),
        }[prepared.intensities]
        held = f"tiles of {self.style.tile} px" if self.style.tile else "the whole image"
        held += f" of {prepared.spacing:.3g} mm" if prepared.spacing else ""
        return [
            ("data", f"{counts} ({'volumes' if self.scans else 'images'})", "--labels"),
            ("classes", classes, "--binary, --instances"),
            ("network", network, "--encoder, --from"),
            ("channels", channels, ""),
            ("values", intensities, "--intensities"),
            ("scale", f"{held}, seen at {self.size} px", "--tile, --size"),
            ("views", mirrored, "--mirror, --no-mirror"),
            ("training", f"{self.steps} steps of {self.batch_size}", "--steps"),
        ]  # fmt: skip

    def __str__(self) -> str:
        lines = [
            f"  {name:9}{text}" + f"  [{flags}]" * bool(flags) for name, text, flags in self._rows()
        ]
        return "\n".join(["Plan", *lines, *(f"  note     {note}" for note in self.data.notes)])


def _size(data: Inventory, overrides: Overrides, start: Start | None, encoder: str) -> int:
    check_number("size (--size)", overrides.size, 1, _LARGEST_SIZE)
    if size := overrides.size or (start and start.config.preparation.size):
        return size
    if frozen_names(encoder):
        return FROZEN_SIZE
    side = max(choices.shape_of(data.facts_in("train"), None))
    return min(128, max(64, 32 * round(side / 32)))


def _preparation(
    data: Inventory, overrides: Overrides, start: Start | None, size: int
) -> tuple[Preparation, int | None]:
    """And the tile that training views hold."""
    files, given = data.facts_in("train"), start.config.preparation if start else None
    if start and given and start.frozen:  # it stays as it is, and is trained for at its own scale
        kept = replace(given, size=overrides.size or given.size, window=None)
        return kept, kept.tile or (None if kept.size else size)
    spacing = choices.spacing_for(files)
    if spacing and given and given.spacing:
        spacing, tile = given.spacing, given.tile or (size if given.size is None else None)
    else:
        tile = None
    tile = tile or choices.tile_for(files, size, spacing, always=data.instances or bool(spacing))
    if overrides.tile == "none" and data.instances:
        raise ValueError("Instances are found in tiles. Give --tile a number of pixels.")
    if overrides.tile is not None:
        tile = None if overrides.tile == "none" else int(overrides.tile)
    is_own = start is not None and start.config.architecture is None
    return Preparation(
        **(
            {"channels": given.channels, "shown": given.shown}
            if given and is_own
            else choices.channels_for(files)
        ),
        **choices.intensities_for(files, overrides.intensities),
        size=size,
        tile=tile,
        spacing=spacing,
        usual=() if tile or spacing or overrides.tile else choices.usual_for(files),
        three_planes=bool(spacing and given and given.three_planes),
        neighbours=given.neighbours if given else True,
        axis=data.axis,
    ), tile


def _style(
    data: Inventory, overrides: Overrides, preparation: Preparation, size: int, tile: int | None
) -> Augmentation:
    files = data.facts_in("train")
    scans = files[0].spacing is not None
    mirror = (
        not (scans or choices.differ_by_side(files))
        if overrides.mirror is None
        else overrides.mirror
    )
    recolour = augment.recolour_scan if scans else augment.relight
    if preparation.intensities == "fixed":  # the values themselves carry the meaning
        recolour = augment.add_noise
    if scans:
        return Augmentation(size, tile, mirror, 20, 1.25, recolour)
    # Many small objects are seen from above, and have no way up.
    return Augmentation(size, tile, mirror, 180 if tile and mirror else 28, 1.35, recolour)


def make_plan(data: Inventory, overrides: Overrides, start: Start | None = None) -> Plan:
    """It depends on the data alone, and not on the device."""
    if start and overrides.encoder:
        raise ValueError("A model to start from brings its own encoder. Leave --encoder out.")
    check_number("steps", overrides.steps, 1, 2**31)
    default = _INSTANCE_ENCODER if data.instances else DEFAULT_ENCODER
    encoder = overrides.encoder or (default if overrides.pretrained else FAST_ENCODER)
    encoder = start.config.encoder if start else encoder
    size, files = _size(data, overrides, start, encoder), data.facts_in("train")
    preparation, tile = _preparation(data, overrides, start, size)
    worth = len(files) * (_SLICES_PER_SCAN if files[0].spacing else 1.0)
    worth *= (
        max(math.prod(choices.shape_of(files, preparation.spacing)) / tile**2, 1) if tile else 1
    )
    steps = overrides.steps or _steps_for(encoder, worth)
    style = _style(data, overrides, preparation, size, tile)
    return Plan(
        data, encoder, overrides.pretrained, start, preparation, style, steps, _BATCH_SIZE, worth
    )

"""The plan: every choice that a run makes from its data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from tcrefine._types import Array
from tcrefine.data import augment, choices
from tcrefine.data.inventory import Inventory, some
from tcrefine.data.views import Augmentation
from tcrefine.geometry.shapes import Nesting, Shapes, nesting_in, shapes_in
from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.hub import DEFAULT_ENCODER, FROZEN_SIZE, frozen_names
from tcrefine.networks.preparation import Preparation, check_number
from tcrefine.networks.unet3d import UNET_3D
from tcrefine.refiner.options import checked_options

FAST_ENCODER = "tu-resnet18"
_INSTANCE_ENCODER = "facebook/sam2.1-hiera-tiny"  # many tiles, in which edges are what counts
_VIEWS_OF_INSTANCES = 3  # times as many
_SLICE_VIEWS, _SLICE_STEPS = 1000, 1500  # at least, since a few scans show few shapes
_LARGEST_SIZE = 2048
_BATCH_SIZE = 4
_EMPTY_VIEWS = 0.12
_SLICES_PER_SCAN = 20  # that are worth an image each


class _Budget(NamedTuple):
    """So many for each image, within limits."""

    each: float
    fewest: int
    most: int

    def __call__(self, images: float) -> int:
        return min(max(round(self.each * images), self.fewest), self.most)


_STEPS, _FROZEN_STEPS, _STEPS_IN_3D, _VIEWS = (
    _Budget(10, 600, 3000),
    _Budget(6, 700, 6000),
    _Budget(5, 2000, 3000),
    _Budget(2, 256, 1024),
)


def _steps_for(encoder: str, worth: float, *, scans: bool) -> int:
    if encoder == UNET_3D:
        return _STEPS_IN_3D(worth)
    return max((_FROZEN_STEPS if frozen_names(encoder) else _STEPS)(worth), _SLICE_STEPS * scans)


class Overrides(NamedTuple):
    """What the user chose. None leaves it to the plan."""

    encoder: str | None = None
    steps: int | None = None
    size: int | None = None
    tile: int | Literal["none"] | None = None
    intensities: str | None = None
    mirror: bool | None = None
    pretrained: bool = True
    nested: Mapping[Any, Sequence[Any]] | None = None  # by the masks' labels or names
    any_shape: bool = False  # whether to promise nothing about components and holes


class Start(NamedTuple):
    """A model to go on from."""

    config: BackboneConfig
    frozen: bool  # its whole network
    nested: Nesting | None = None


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
    shapes: Shapes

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
        return min(
            max(_VIEWS(worth), items, _SLICE_VIEWS * self.scans), self.steps * self.batch_size
        )


def _size(data: Inventory, overrides: Overrides, start: Start | None, encoder: str) -> int:
    if size := overrides.size or (start and start.config.preparation.size):
        return size
    if frozen_names(encoder):
        return FROZEN_SIZE
    side = max(choices.shape_of(data.facts_in("train"), None))
    return min(128, max(64, 32 * round(side / 32)))


def _preparation(
    data: Inventory, overrides: Overrides, start: Start | None, encoder: str
) -> tuple[Preparation, int | None]:
    """And the tile that training views hold."""
    files, given = data.facts_in("train"), start.config.preparation if start else None
    size, depth = _size(data, overrides, start, encoder), given.depth if given else None
    if start and given and start.frozen:  # it stays as it is, and is trained for at its own scale
        kept = replace(given, size=overrides.size or given.size, window=None)
        return kept, kept.tile or (None if kept.size else size)
    spacing = choices.spacing_for(files)
    if spacing and given and given.spacing:
        spacing, tile = given.spacing, given.tile or (size if given.size is None else None)
    elif spacing and encoder == UNET_3D:
        size, depth, tile = choices.patch_for(files, spacing, overrides.size)
    else:
        tile = None
    if encoder == UNET_3D and (data.instances or not spacing or overrides.tile == "none"):
        raise ValueError(f"{UNET_3D} finds classes in tiles of scans. Choose another --encoder.")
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
        neighbours=given.neighbours if given else depth is None,
        axis=data.axis,
        depth=depth,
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
    if preparation.depth:
        return Augmentation(size, tile, mirror, 15, 1.2, recolour)
    if scans:
        return Augmentation(size, tile, mirror, 45, 1.5, recolour, elastic=1)
    # Many small objects are seen from above, and have no way up.
    turn, empty = 180 if tile and mirror else 28, 0 if tile else _EMPTY_VIEWS
    return Augmentation(size, tile, mirror, turn, 1.35, recolour, empty)


def _encoder(data: Inventory, overrides: Overrides, start: Start | None) -> str:
    if start and overrides.encoder:
        raise ValueError("A model to start from brings its own encoder. Leave --encoder out.")
    if given := start.config.encoder if start else overrides.encoder:
        return given
    if not (data.instances or overrides.tile == "none") and choices.are_near_cubic(
        data.facts_in("train")
    ):
        return UNET_3D
    if not overrides.pretrained:
        return FAST_ENCODER
    return _INSTANCE_ENCODER if data.instances else DEFAULT_ENCODER


def _given_nesting(data: Inventory, nested: Mapping[Any, Sequence[Any]]) -> dict[int, list[int]]:
    numbers = {
        str(name): n for own in (data.shown_labels, data.keys) for n, name in enumerate(own, 1)
    }
    if unknown := [n for outer in nested for n in (outer, *nested[outer]) if str(n) not in numbers]:
        raise ValueError(
            f"--nested names the class {unknown[0]}, but the masks hold "
            f"{some([*map(str, data.keys)]) or 'a single class'}. Use their labels or names."
        )
    found = {numbers[str(outer)]: [numbers[str(n)] for n in nested[outer]] for outer in nested}
    checked_options({"nested": found})
    return found


def _shapes(data: Inventory, overrides: Overrides, start: Start | None, tile: int | None) -> Shapes:
    def masks() -> Iterator[Array]:
        return (data.read(pair).labels for pair in data.splits["train"])

    nested: Nesting
    classes = max(data.classes, 2)
    if overrides.nested is not None:
        nested = _given_nesting(data, overrides.nested)
    elif start and start.nested and start.config.classes == data.classes:
        nested = start.nested
    else:
        nested = nesting_in(masks(), classes)
    if overrides.any_shape or data.instances:
        return Shapes(nested)
    shapes = shapes_in(masks(), classes, nested)
    # A model of tiles serves pictures of any size, and a larger one holds more objects.
    return (
        shapes._replace(connected=()) if tile and not data.facts_in("train")[0].spacing else shapes
    )


def make_plan(data: Inventory, overrides: Overrides, start: Start | None = None) -> Plan:
    """It depends on the data alone, and not on the device."""
    check_number("steps", overrides.steps, 1, 2**31)
    check_number("size (--size)", overrides.size, 1, _LARGEST_SIZE)
    encoder, files = _encoder(data, overrides, start), data.facts_in("train")
    preparation, tile = _preparation(data, overrides, start, encoder)
    size = preparation.size or _size(data, overrides, start, encoder)
    worth = len(files) * (_SLICES_PER_SCAN if files[0].spacing else 1.0)
    worth *= (
        max(math.prod(choices.shape_of(files, preparation.spacing)) / tile**2, 1) if tile else 1
    )
    steps = overrides.steps or _steps_for(encoder, worth, scans=bool(files[0].spacing))
    style = _style(data, overrides, preparation, size, tile)
    batch_size, shapes = (
        1 if preparation.depth else _BATCH_SIZE,
        _shapes(data, overrides, start, tile),
    )
    return Plan(
        data,
        encoder,
        overrides.pretrained,
        start,
        preparation,
        style,
        steps,
        batch_size,
        worth,
        shapes,
    )

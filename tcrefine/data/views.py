"""One data set of views, for pictures and for slices alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from cachetools import LRUCache
from scipy import ndimage
from skimage import measure
from torch import Tensor
from torch.utils.data import Dataset

from tcrefine._types import Array, Floats
from tcrefine.data import augment
from tcrefine.data.pairs import Labelled
from tcrefine.io.values.labels import IGNORE
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.preparation import Preparation, Stack, across

CACHE_BYTES = 2**30
_FINE_ENOUGH = 2  # a kept image's pixels for each of a view's
_AT_CONTACT = 0.25  # what is left of a pixel where two instances touch
# The share of close views that hold no object. If all did, a network would learn that nothing is
# ever seen from close by, and would lose real objects.
_BESIDE = 0.4
Reader = Callable[[], Labelled]


class Sample(TypedDict):
    """One example; a batch has the same keys and a leading axis."""

    image: Tensor  # (channels, H, W) in [0, 1]
    target: Tensor  # (C, H, W), each class's share of each pixel
    weight: Tensor  # (1, H, W), 0 where the label is ignored
    index: int
    rough: NotRequired[Tensor]  # (C, H, W), logits of an imperfect mask
    depth: NotRequired[Tensor]  # (1, H, W), from 0 to 1 within each instance
    parted: NotRequired[Tensor]  # the target, with a gap between instances
    encoded: NotRequired[list[Tensor]]  # what the network's frozen part gives for the image


class Augmentation(NamedTuple):
    """How views vary."""

    size: int
    tile: int | None = None  # the image's pixels that a view holds, or None for all
    mirror: bool = True
    turn: float = 28.0  # degrees
    zoom: float = 1.35
    recolour: Callable[[Tensor], Tensor] = augment.relight
    empty: float = 0.0  # the share of views that are cut from beside the objects
    elastic: float = 0.0  # the share of views that are deformed


class _Sheets(NamedTuple):
    stack: Stack
    labels: Array  # (H, W, slices)
    scale: float  # its pixels for each of the preparation's


def as_sample(image: Tensor, labels: Array, classes: int, index: int = 0) -> Sample:
    if 1 < classes <= labels.max():
        raise ValueError(
            f"A mask holds the label {int(labels.max())}, but classes is {classes}. Number the "
            "classes from 0, in grey or palette files."
        )
    targets = labels[None] > 0 if classes == 1 else labels == np.arange(classes)[:, None, None]
    target, weight = (torch.from_numpy(part).float() for part in (targets, labels[None] != IGNORE))
    return Sample(image=image, target=target, weight=weight, index=index)


def _depth_and_parted(labels: Array) -> Floats:
    objects = measure.label(np.maximum(labels, 0))  # a mirrored copy is another object
    depth = np.zeros(labels.shape, np.float32)
    for number, box in enumerate(ndimage.find_objects(objects), 1):
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
        distance = ndimage.distance_transform_edt(objects[box] == number)
        depth[box] += distance / distance.max()
    cross = ndimage.generate_binary_structure(2, 1)
    lowest = ndimage.minimum_filter(np.where(objects, objects, objects.max()), footprint=cross)
    contact = ndimage.maximum_filter(objects, footprint=cross) > lowest
    return np.stack(
        [depth, np.float32(objects > 0) * np.where(contact, _AT_CONTACT, 1)], dtype=np.float32
    )


class Views(Dataset[Sample]):
    """Random views in a `style` or, with none, whole pictures and labelled slices.

    A volume gives its slices near an object, and a third of the others. Files are read as they are
    needed, and kept while memory lasts. `guesses` holds, for each file, some small logits
    (N, C, h, w), of which a view gets one as its rough mask.
    """

    def __init__(
        self,
        readers: Sequence[Reader],
        preparation: Preparation,
        classes: int,
        style: Augmentation | None,
        *,
        scans: bool = False,
        instances: bool = False,
        guesses: Sequence[Tensor] = (),
    ) -> None:
        self.readers, self.preparation, self.classes, self.style = (
            readers,
            preparation,
            classes,
            style,
        )
        self.instances, self.guesses = instances, guesses
        self._kept = LRUCache[tuple[int, int], _Sheets](CACHE_BYTES, _size_of)
        self.places = [(number, 2, 0) for number in range(len(readers))]
        if scans:
            axes = (2, 0, 1) if style and preparation.three_planes else (2,)
            self.places = [
                (n, axis, z)
                for n, _, _ in self.places
                for axis in axes
                for z in self._slices(n, axis)
            ]

    @property
    def size(self) -> int | None:
        return self.style.size if self.style else None

    def __len__(self) -> int:
        return len(self.places)

    def _slices(self, number: int, axis: int) -> list[int]:
        labels = self._sheets(number, axis).labels
        chosen = (labels > 0).any((0, 1))
        if self.style:
            near = np.convolve(chosen, np.ones(9))[4:-4] > 0
            chosen = (near | (np.arange(len(near)) % 3 == number % 3)) & (labels != IGNORE).any(
                (0, 1)
            )
        return list(np.flatnonzero(chosen).tolist())

    def _read(self, number: int, axis: int) -> _Sheets:
        record, labels, *_ = self.readers[number]()
        values, thickness, neighbours = self.preparation.stack(
            record.values, record.spacing, record.unknown
        )
        labels, scale = resize_labels(labels.reshape(*labels.shape[:2], -1), values.shape), 1.0
        if axis != 2:
            assert record.spacing is not None
            assert thickness is not None
            pixel = self.preparation.spacing or min(record.spacing[:2])
            values, labels = (across(part, axis, pixel, thickness) for part in (values, labels))
            thickness = pixel
        if self.style:
            held = self.style.tile or np.prod(labels.shape[:2]) ** 0.5
            scale = min(_FINE_ENOUGH * self.style.size / held, 1)
            shape = tuple(max(round(side * scale), 1) for side in labels.shape[:2])
            planes = resize_planes(values.reshape(*values.shape[:2], -1), shape)
            values, labels = planes.reshape(*shape, *values.shape[2:]), resize_labels(labels, shape)
            values = values.astype(np.float16)
        return _Sheets(Stack(values, thickness, neighbours), labels, scale)

    def _sheets(self, number: int, axis: int) -> _Sheets:
        if (found := self._kept.get((number, axis))) is None:
            found = self._read(number, axis)
            if _size_of(found) <= CACHE_BYTES:
                self._kept[number, axis] = found
        return found

    def _frame(self, labels: Array, scale: float) -> augment.Frame:
        """The whole image, or a close view beside or on an object; or a tile, mostly around one."""
        assert self.style is not None
        style, shape = self.style, np.array(labels.shape, float)
        if (
            style.empty
            and augment.chance(style.empty / _BESIDE)
            and (beside := augment.frame_beside(labels != 0, mirror=style.mirror))
        ):
            return beside if augment.chance(_BESIDE) else augment.moved_onto(beside, labels > 0)
        extent = shape if style.tile is None else np.full(2, style.tile * scale)
        centre = shape * torch.rand(2).numpy()
        if augment.chance(0.7) and (objects := labels > 0).any():
            centre = augment.pixel_of(objects) + extent * (torch.rand(2).numpy() - 0.5) * 0.7
        room = np.maximum(shape - extent, 0) / 2
        centre = (
            centre.clip(shape / 2 - room, shape / 2 + room)
            + extent * (torch.rand(2).numpy() - 0.5) * 0.16
        )
        around = partial(augment.frame, zoom=style.zoom, turn=style.turn, mirror=style.mirror)
        return around((centre[0], centre[1]), (extent[0], extent[1]))

    def __getitem__(self, index: int) -> Sample:
        number, axis, z = self.places[index]
        stack, labels, scale = self._sheets(number, axis)
        planes = self.preparation.as_planes
        if self.style is None:
            return as_sample(planes(stack.planes(z)[None])[0], labels[:, :, z], self.classes, index)
        frame = self._frame(labels[:, :, z], scale)
        rows, columns = frame.reach(labels.shape)
        cut = np.ix_(rows, columns)
        image = stack.planes(z, augment.log_uniform(0.7, 1.4), cut)
        parts = dict(as_sample(planes(image[None])[0], labels[:, :, z][cut], self.classes))
        del parts["index"]
        if self.instances:
            parts["depth"], parts["parted"] = torch.from_numpy(
                _depth_and_parted(labels[:, :, z][cut])
            ).split(1)
        if self.guesses:
            guess = self.guesses[number][torch.randint(len(self.guesses[number]), ())]
            whole = resize_planes(guess.float().permute(1, 2, 0).numpy(), labels.shape)
            parts["rough"] = torch.from_numpy(whole[cut]).permute(2, 0, 1)
        return self._viewed(parts, frame, index)  # type: ignore[arg-type]

    def _viewed(self, parts: dict[str, Tensor], frame: augment.Frame, index: int) -> Sample:
        assert self.style is not None
        moved = frame.view(torch.cat([*parts.values()]), self.style.size)
        if self.style.elastic and augment.chance(self.style.elastic):
            moved = augment.deformed(moved)
        parts = dict(zip(parts, moved.split([len(part) for part in parts.values()]), strict=True))
        parts["image"] = self.style.recolour(parts["image"])
        parts["target"] = (parts["target"] / parts["weight"].clamp_min(1e-3)).clamp(0, 1)
        parts["weight"] = (parts["weight"] > 0.5).float()
        return Sample(**parts, index=index)  # type: ignore[typeddict-item]


def _size_of(sheets: _Sheets) -> int:
    return int(sheets.stack.values.nbytes + sheets.labels.nbytes)

"""What the plan needs to know about one labelled file."""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import measure

from tcrefine._types import Array, Bools, Floats
from tcrefine.data.pairs import Labelled
from tcrefine.io.values.labels import IGNORE, distinct
from tcrefine.io.values.resizing import resize_planes
from tcrefine.networks.intensities import span_and_noise
from tcrefine.networks.mosaics import roughness

Key = int | str  # a class: its name or, with none, its label
MOST_CLASSES = 100
_SLICES, _SIDE = 8, 1024  # that are looked at
_GLIMPSE = 32  # pixels a side


class ClassFacts(NamedTuple):
    label: int
    pieces: int
    across: float  # its centre, from 0 at the left to 1 at the right
    solid: float  # the share of it that is no thin line


class Light(NamedTuple):
    """Stored values, with an entry for each channel."""

    low: Floats
    high: Floats
    noise: Floats
    inside: Floats  # the objects' median; NaN if there are none
    around: Floats  # that of their surroundings
    near_low: Floats  # the range of both
    near_high: Floats


class Facts(NamedTuple):
    image: str  # a hash of its values
    mask: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...] | None  # of a volume
    channels: int
    is_display: bool  # 8 bits
    absolute: bool
    roughness: float
    light: Light
    keys: dict[Key, int]  # its classes, with their labels
    classes: dict[Key, ClassFacts]  # more about them, unless they are very many
    coloured: bool
    share: float  # of its known pixels that lie in objects
    side: float  # the square root of an object's typical area, in pixels; NaN if there are none
    touching: bool  # whether two labels meet
    void: bool
    undrawn: int
    glimpse: Floats  # its detail at a small size, as a unit vector; near-equal images share it
    notes: tuple[str, ...] = ()

    @property
    def mark(self) -> str:
        """Enough of the image's hash to know it again."""
        return self.image[:8]


def digest(values: Array) -> str:
    content = hashlib.sha256(np.ascontiguousarray(values).data)
    content.update(repr(values.shape).encode())
    return content.hexdigest()


def _light(values: Array, unknown: Bools | None, sample: Array, labels: Array) -> Light:
    """`sample` and `labels` are a part of the file, as (H, W, slices)."""
    inside = labels > 0
    around = ndimage.maximum_filter(inside, (9, 9, 1)) & (labels == 0)
    rows = []
    for n in range(values.shape[-1]):
        own, other = (sample[..., n][part].astype(np.float64) for part in (inside, around))
        near = [np.nan] * 4
        if own.size and other.size:
            near = [
                np.median(own),
                np.median(other),
                *np.quantile(np.r_[own, other], [0.005, 0.995]),
            ]
        rows.append([*span_and_noise(values[..., n], unknown, 0.002), *near])
    return Light(*np.transpose(rows))


def _side(labels: Array) -> float:
    """Of the piece that a typical stretch of outline belongs to: crumbs count for little."""
    sides = np.sqrt(
        np.concatenate(
            [np.bincount(measure.label(p).ravel())[1:] for p in np.moveaxis(labels, 2, 0)]
        )
    )
    return (
        float(np.quantile(sides, 0.5, weights=sides, method="inverted_cdf"))
        if sides.size
        else np.nan
    )


def _glimpse(image: Array) -> Floats:
    grey = np.nan_to_num(image.mean(2, dtype=np.float32), posinf=0, neginf=0)
    small = resize_planes(grey, (_GLIMPSE, _GLIMPSE)).astype(np.float64)
    detail = (small - ndimage.gaussian_filter(small, 2)).ravel()
    return np.asarray(detail / max(np.linalg.norm(detail), 1e-30), np.float16)


def _class_facts(label: int, own: Bools) -> ClassFacts:
    solid = own[1:, 1:] & own[:-1, 1:] & own[1:, :-1] & own[:-1, :-1]
    area = max(int(own.sum()), 1)
    across = float(own.sum((0, 2)) @ (np.arange(own.shape[1]) + 0.5)) / area / own.shape[1]
    return ClassFacts(
        label, measure.label(own, return_num=True)[1], across, int(solid.sum()) / area
    )


def facts_of(found: Labelled, *, instances: bool) -> Facts:
    record, labels, mask = found.record, found.labels, found.mask
    assert mask is not None
    is_volume = labels.ndim == 3
    values, stack = (
        (record.values, labels) if is_volume else (record.values[:, :, None], labels[..., None])
    )
    drawn = np.flatnonzero((stack > 0).any((0, 1)))
    chosen = drawn[:: len(drawn) // _SLICES + 1] if len(drawn) else [0]
    objects = np.maximum(stack[:, :, chosen], 0)
    step = max(labels.shape[:2]) // _SIDE + 1
    sample, small = (part[::step, ::step][:, :, chosen] for part in (values, stack))

    present = [label for label in distinct(labels).tolist() if label > 0]
    keys: dict[Key, int] = (
        {1: 1} if instances and present else {mask.names.get(n, n): n for n in present}
    )
    few = not instances and len(keys) <= MOST_CLASSES
    lowest = ndimage.minimum_filter(np.where(objects, objects, objects.max()), (2, 2, 1))
    light = _light(record.values, record.unknown, sample, small)
    seen = (
        np.clip(np.nan_to_num(sample[:, :, 0].astype(np.float64)), light.low, light.high)
        - light.low
    )
    return Facts(
        digest(record.values),
        digest(labels),
        labels.shape,
        record.spacing if is_volume else None,
        record.values.shape[-1],
        record.values.dtype in (np.uint8, bool),
        record.absolute,
        roughness(seen / (light.high - light.low).clip(1e-30)),
        light,
        keys,
        {key: _class_facts(label, small == label) for key, label in keys.items() if few},
        mask.coloured,
        int((labels > 0).sum()) / max(int((labels != IGNORE).sum()), 1),
        _side(objects),
        bool((ndimage.maximum_filter(objects, (2, 2, 1)) > lowest).any()),
        found.void,
        found.undrawn,
        _glimpse(values[::step, ::step, values.shape[2] // 2]),
    )

"""Choosing the preparation and the augmentation from the training files."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from tcrefine.data.facts import Facts, Light

_LARGE = 0.1  # of the image's side: an object that the whole view shows well
_OBJECTS_ACROSS = 8  # a tile's side, in objects
_LARGEST_ZOOM = 2
_NEAR_CUBIC, _FEWEST_SLICES = 2, 16  # a voxel's longest side over its shortest
_PATCH, _OBJECT_VOXELS = (56, 48), 14  # the most voxels across and deep; those across an object
_AIR = -500  # in Hounsfield units, which no other scan reaches
Choice = dict[str, Any]  # fields of a `Preparation`


def _light(files: Sequence[Facts]) -> Light:
    """Each field as (files, channels), of those that show an object. Grey counts for all three."""
    channels = max(file.channels for file in files)
    shown = [file for file in files if np.isfinite(file.light.inside).all()] or files
    return Light(*np.stack([np.broadcast_to(file.light, (7, channels)) for file in shown], 1))


def channels_for(files: Sequence[Facts]) -> Choice:
    """Beyond three, the parts of a model that read colours get those that show the objects best."""
    channels, light = max(file.channels for file in files), _light(files)
    if channels in (1, 3):
        return {"channels": channels}
    contrast = np.abs(light.inside - light.around) / (light.high - light.low).clip(1e-30)
    best = np.argsort(-np.median(np.nan_to_num(contrast), 0), kind="stable")
    return {"channels": channels, "shown": tuple(np.resize(best, 3).tolist())}


def _are_absolute(files: Sequence[Facts], light: Light) -> bool:
    """By the files' own word, as in CT, or since the objects' values vary less than the range."""
    if all(file.absolute for file in files):
        return True
    if files[0].spacing and np.all(
        (light.low > -3100) & (light.low < _AIR) & (light.high > -_AIR / 10)
    ):
        return True
    if len(light.low) < 3 or not np.isfinite(light.inside).all():
        return False
    ranges = (light.high - light.low).clip(1e-30)

    def spread(inside: Any, around: Any) -> Any:
        return inside.std(0) / np.abs(inside - around).mean(0).clip(1e-30)

    own = spread((light.inside - light.low) / ranges, (light.around - light.low) / ranges)
    return bool(np.all((own > 0.2) & (spread(light.inside, light.around) < own / 3)))


def intensities_for(files: Sequence[Facts], given: str | None) -> Choice:
    light = _light(files)
    is_display = all(file.is_display and not file.spacing for file in files)
    well_lit = np.quantile(light.high.max(1), 0.25) > 100
    kind = given or (
        "display" if is_display and well_lit else "fixed" if _are_absolute(files, light) else "own"
    )
    if kind == "fixed":
        near = np.isfinite(light.near_low).all()
        low = np.quantile(light.near_low if near else light.low, 0.1, 0)
        high = np.quantile(light.near_high if near else light.high, 0.9, 0)
        room = (high - low) / 4
        return {
            "intensities": kind,
            "span": tuple(zip((low - room).tolist(), (high + room).tolist(), strict=True)),
        }
    if kind == "display":
        return {"intensities": kind}
    rarest = min((file.share for file in files if file.share), default=1)
    ranges = np.maximum(light.high, np.nan_to_num(light.near_high, nan=-np.inf)) - light.low
    contrast = np.where(light.noise > 0, ranges / light.noise.clip(1e-30), 0).min(0) * 0.7
    return {
        "intensities": kind,
        "tail": min(0.002, rarest / 4),
        "contrast": tuple(contrast.round(2).tolist()),
    }


def _pixel(file: Facts, spacing: float | None) -> tuple[float, float]:
    """A file's pixel, in those of the preparation."""
    return (
        (file.spacing[0] / spacing, file.spacing[1] / spacing)
        if file.spacing and spacing
        else (1, 1)
    )


def spacing_for(files: Sequence[Facts]) -> float | None:
    return (
        float(np.median([min(f.spacing[:2]) for f in files if f.spacing]))
        if files[0].spacing
        else None
    )


def shape_of(files: Sequence[Facts], spacing: float | None) -> list[float]:
    """The median picture's or slice's height and width."""
    return list(
        np.median([np.multiply(f.shape[:2], _pixel(f, spacing)) for f in files], 0).tolist()
    )


def object_side(files: Sequence[Facts], spacing: float | None) -> float:
    return float(np.nanmedian([f.side * np.prod(_pixel(f, spacing)) ** 0.5 for f in files]))


def tile_for(
    files: Sequence[Facts], size: int, spacing: float | None, *, always: bool
) -> int | None:
    """None, for the whole view, if the objects are large. Otherwise a tile holds several."""
    shape, side = shape_of(files, spacing), object_side(files, spacing)
    if side >= _LARGE * max(shape) and not always:
        return None
    return max(round(min(max(_OBJECTS_ACROSS * side, size / _LARGEST_ZOOM), max(shape))), 8)


def are_near_cubic(files: Sequence[Facts]) -> bool:
    """Whether they are scans that show as much across their slices as within them."""
    spacings = [file.spacing for file in files if file.spacing]
    return (
        bool(spacings)
        and np.median([max(own) / min(own) for own in spacings]) <= _NEAR_CUBIC
        and bool(np.median([min(file.shape) for file in files]) >= _FEWEST_SLICES)
    )


def patch_for(files: Sequence[Facts], spacing: float, side: int | None) -> tuple[int, int, int]:
    """A 3D patch: its side and depth in voxels, and the pixels of a slice that its side holds.

    Voxels grow with the objects, so that a patch shows one whole with its surroundings.
    """
    zoom = max(object_side(files, spacing) / _OBJECT_VOXELS, 1)
    thickness = np.median(
        [file.shape[2] * file.spacing[2] / spacing for file in files if file.spacing]
    )
    lengths = np.array([np.prod(shape_of(files, spacing)) ** 0.5, thickness]) / zoom
    own, depth = np.minimum(8 * np.ceil(lengths / 8), _PATCH).astype(int).tolist()
    return side or own, depth, round((side or own) * zoom)


def usual_for(files: Sequence[Facts]) -> tuple[float, ...]:
    rough = [file.roughness for file in files if file.keys]
    return (*shape_of(files, None), min(rough), max(rough))


def differ_by_side(files: Sequence[Facts]) -> bool:
    """Whether a class keeps to one side of the image, or of another class."""
    leads: dict[object, list[float]] = {}
    for file in files:
        places = {"": 0.5} | {f"{key} ": part.across for key, part in file.classes.items()}
        for first, second in combinations(sorted(places), 2):
            leads.setdefault((first, second), []).append(places[first] - places[second])
    return any(
        len(own) >= min(len(files), 4)
        and max(np.mean(np.multiply(own, s) > 0.06) for s in (1, -1)) >= 0.9
        for own in leads.values()
    )

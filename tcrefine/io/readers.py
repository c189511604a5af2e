"""Reading an image or its labels, in any format."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from tcrefine._types import Array
from tcrefine.io.annotations.drawings import entries, holder, summary
from tcrefine.io.cases import channel_files
from tcrefine.io.formats import format_of
from tcrefine.io.listings import Stamp, stamp
from tcrefine.io.masks import as_mask, fit_to
from tcrefine.io.names import Index, closest
from tcrefine.io.places import Grid, laid_on
from tcrefine.io.rasters import on_grid
from tcrefine.io.records import Mask, Record


def _moved(values: Array, own: Record, like: Record, *, cropped: bool = False) -> Array:
    """Values over the spatial axes of one scan, on those of another."""
    assert isinstance(own.place, Grid)
    assert isinstance(like.place, Grid)
    values = values[:, :, None] if own.axes == "YXC" else values
    values = laid_on(values, own.place, like.place, (own.path, like.path), cropped=cropped)
    return values[:, :, 0] if like.axes == "YXC" else values


def _are_scans(*records: Record) -> bool:
    return all(isinstance(record.place, Grid) for record in records)


def _joined(first: Record, others: list[Record]) -> Record:
    values, unknown = [first.values], first.unknown
    for other in others:
        part, missing = other.values, other.unknown
        if _are_scans(first, other):
            part = _moved(part, other, first)
            missing = None if missing is None else _moved(missing, other, first)
        elif other.shape != first.shape:
            raise ValueError(
                f"{other.path.name} is {other.shape} and {first.path.name} {first.shape}, but "
                "their names make them channels of one case. Resample or rename one."
            )
        values.append(part)
        if missing is not None:
            unknown = missing if unknown is None else unknown | missing
    absolute = all(record.absolute for record in (first, *others))
    return replace(first, values=np.concatenate(values, -1), unknown=unknown, absolute=absolute)


def read(path: str | Path, *, channels: int | None = None, labels: Path | None = None) -> Record:
    """One case. `channels` and `labels` tell channels from frames, as in `files_in`."""
    first, *others = (
        Record.of_raster(file, format_of(file).raster(file))
        for file in channel_files(Path(path), channels, labels)
    )
    return _joined(first, others) if others else first


def _stored_mask(path: Path, shape: tuple[int, ...], kind: str) -> Mask:
    raster = format_of(path).raster(path, shape)
    values = raster.values.reshape(*raster.values.shape[: 2 + raster.volume], -1)
    record = Record(path, values, raster.spacing, place=raster.place)
    return replace(as_mask(raster, kind, path), record=record if raster.sized else None)


@lru_cache(4)
def _listed(path: Path, _changed: Stamp) -> Index:
    return Index(entries(path))


def _entry(path: Path, like: Record) -> Path:
    """The part of a COCO file that labels this image; any other path itself."""
    if not (format_of(path).drawn and summary(path).collection):
        return path
    index = _listed(path, stamp(path))
    found = [like.path] if holder(like.path) == path != like.path else index.nearest(like.path)
    if len(found := closest(found, like.path)) != 1:
        raise ValueError(f"{path} lists {len(found)} images named {like.path.name}, and needs one.")
    return found[0]


def read_labels(
    path: str | Path, like: Record | None = None, *, kind: str = "auto", frame: str = "auto"
) -> Mask:
    """A mask, laid on the image `like` if that is given.

    `kind` is "labels", "soft" or "instances" where the file alone cannot say. For `frame`, see
    `fit_to`.
    """
    path = _entry(Path(path), like) if like else Path(path)
    mask = _stored_mask(path, like.shape if like else (), kind)
    if like is None:
        return mask
    if mask.record and _are_scans(mask.record, like):
        values, objects = (
            None if part is None else _moved(part, mask.record, like, cropped=True)
            for part in (mask.values, mask.objects)
        )
        assert values is not None
        return replace(mask, values=values, objects=objects, volume=like.axes == "YXZC")
    if mask.volume or like.axes == "YXZC":
        raise ValueError(
            f"only one of {like.path.name} and {path.name} is a volume. Save both alike."
        )
    return fit_to(mask, like, frame)


def common_grid(first: Record, second: Record) -> Record:
    """The record to compare two masks on, of which either may be cropped."""
    if not (isinstance(first.place, Grid) and isinstance(second.place, Grid)):
        return first
    grid = first.place.covering(second.place)
    if grid in (first.place, second.place):
        return first if grid is first.place else second
    return Record.of_raster(first.path, on_grid(np.zeros(grid.stored_shape, bool), grid))

"""Labelled data: `<root>/<split>/{images,masks}`, paired by name."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.arrays.labels import VOID, distinct, ignored
from tcrefine.arrays.scans import Spacing, plane_shape, resize_labels, resize_planes
from tcrefine.io.folders import Partners, files_in, is_volume
from tcrefine.io.images import read_image
from tcrefine.io.masks import Mask, fit_to, read_mask
from tcrefine.io.volumes import read_mask_volume, read_volume
from tcrefine.layer.slices import normalise_scan
from tcrefine.metrics import IGNORE


class Scan(NamedTuple):
    volume: Floats  # (H, W, slices) in [0, 1]
    labels: Array
    spacing: Spacing

    def across(self, axis: int) -> "Scan":
        """The same scan, sliced across axis 0 or 1."""
        volume, labels = (np.moveaxis(values, axis, 2) for values in (self.volume, self.labels))
        pixel, _, thickness = self.spacing
        shape = plane_shape(volume.shape, (pixel, thickness, pixel), pixel)
        return Scan(resize_planes(volume, shape), resize_labels(labels, shape), (pixel,) * 3)


def data_folder(root: str | Path) -> Path:
    """`root` itself, or else the folder of that name in `$TCREFINE_DATA`."""
    for folder in (Path(root), Path(os.environ.get("TCREFINE_DATA", "."), root)):
        if folder.is_dir():
            return folder
    raise FileNotFoundError(
        f"No data folder {str(root)!r}. Give its path, or set TCREFINE_DATA to its parent."
    )


def labelled_pairs(split: Path) -> list[tuple[Path, Path]]:
    for part in ("images", "masks"):
        if not (split / part).is_dir():
            raise FileNotFoundError(
                f"{split / part} is missing. Each split needs images/ and masks/."
            )
    masks = Partners(split / "masks")
    return [(image, masks.of(image)) for image in files_in(split / "images")]


def is_scan_folder(pairs: list[tuple[Path, Path]]) -> bool:
    return all(is_volume(image) for image, _ in pairs)


def comparable_labels(mask: Mask, ignore: int | None = VOID) -> Array:
    """Labels with `IGNORE` where unknown, and 1 for the object of a black-and-white mask."""
    labels = mask.hard().astype(np.int32)
    unknown = ignored(labels, mask.void(ignore))
    if unknown is not None:
        labels[unknown] = IGNORE
    elif distinct(labels).tolist() in ([0, 255], [255], [0, 65535]):
        labels = np.minimum(labels, 1)
    return labels


def read_labelled_photo(image: Path, mask: Path) -> tuple[Floats, Array]:
    picture = read_image(image)
    try:
        return picture.pixels, comparable_labels(fit_to(read_mask(mask), picture))
    except ValueError as error:
        raise ValueError(f"{image.name}: {error}") from None


def read_labelled_scan(image: Path, mask: Path, spacing: float | None) -> Scan:
    scan = read_volume(image)
    labels = comparable_labels(_as_mask(read_mask_volume(mask, scan.values.shape).values))
    pixel = spacing or min(scan.spacing[:2])
    shape = plane_shape(labels.shape, scan.spacing, pixel)
    volume = resize_planes(normalise_scan(scan.values), shape)
    return Scan(volume, resize_labels(labels, shape), (pixel, pixel, scan.spacing[2]))


def _as_mask(values: Array) -> Mask:
    return Mask(values > 0.5 if values.dtype.kind == "f" else values)


def read_labels(path: Path, ignore: int | None = VOID) -> Array:
    """The labels of a mask file or of a volume."""
    mask = _as_mask(read_mask_volume(path).values) if is_volume(path) else read_mask(path)
    return comparable_labels(mask, ignore)

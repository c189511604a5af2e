"""Labelled data: `<root>/<split>/{images,masks}`, paired by name."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.arrays.labels import distinct
from tcrefine.arrays.scans import Spacing, plane_shape, resize_labels, resize_planes
from tcrefine.io.folders import Partners, files_in, is_volume
from tcrefine.io.ignoring import Ignore, unknown_pixels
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


def comparable_labels(
    mask: Mask, ignore: Ignore = "auto", *, classes: int = 1, folder: Path | None = None
) -> Array:
    """Labels with `IGNORE` where unknown, and 1 for the object of a black-and-white mask."""
    labels = mask.hard()
    labels = labels.astype(np.int32 if labels.max() < 2**31 else np.int64)
    unknown = unknown_pixels(mask, ignore, classes=classes, folder=folder)
    if unknown is not None:
        labels[unknown] = IGNORE
    elif distinct(labels).tolist() in ([0, 255], [255], [0, 65535], [65535]):
        labels = np.minimum(labels, 1)
    return np.maximum(labels, IGNORE)


def read_labelled_photo(image: Path, mask: Path, *, classes: int = 1) -> tuple[Floats, Array]:
    """With several `classes`, 255 is "ignore" even in a mask that holds nothing else."""
    picture = read_image(image)
    try:
        given = fit_to(read_mask(mask, shape=picture.pixels.shape), picture)
    except ValueError as error:
        raise ValueError(f"{image.name}: {error}") from None
    return picture.pixels, comparable_labels(given, classes=classes, folder=mask.parent)


def read_labelled_scan(image: Path, mask: Path, spacing: float | None, *, classes: int = 1) -> Scan:
    scan = read_volume(image)
    given = Mask(read_mask_volume(mask, scan).values, volume=True)
    labels = comparable_labels(given, classes=classes, folder=mask.parent)
    pixel = spacing or min(scan.spacing[:2])
    shape = plane_shape(labels.shape, scan.spacing, pixel)
    volume = resize_planes(normalise_scan(scan.values), shape)
    return Scan(volume, resize_labels(labels, shape), (pixel, pixel, scan.spacing[2]))


def read_labels(path: Path, ignore: Ignore = "auto", *, classes: int = 1) -> Array:
    """The labels of a mask file or of a volume, by itself."""
    mask = Mask(read_mask_volume(path).values, volume=True) if is_volume(path) else read_mask(path)
    return comparable_labels(mask, ignore, classes=classes)

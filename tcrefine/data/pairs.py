"""An image with its labels."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.io.folders import NoPartner, Partners, files_in, labelled_folders
from tcrefine.io.ignoring import Ignore, unknown_pixels
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tcrefine.io.values.labels import IGNORE


class Pair(NamedTuple):
    image: Path
    mask: Path


class Labelled(NamedTuple):
    record: Record
    labels: Array  # over its spatial axes, with `IGNORE` where they are unknown
    mask: Mask | None = None  # as it was read
    void: bool = False  # whether a label was taken to mean "unknown"
    undrawn: int = 0  # slices


def data_folder(root: str | os.PathLike[str]) -> Path:
    """`root` itself, or else the folder of that name in `$TCREFINE_DATA`."""
    for folder in (Path(root), Path(os.environ.get("TCREFINE_DATA", "."), root)):
        if folder.is_dir():
            return folder
    raise FileNotFoundError(
        f"No data folder {str(root)!r}. Give its path, or set TCREFINE_DATA to its parent."
    )


def pairs_in(
    folder: Path, problems: dict[Path, str] | None = None
) -> tuple[list[Pair], list[Path]]:
    """Its pairs, and its images that have no mask. Doubts go to `problems`, or else are raised."""
    images, labels = labelled_folders(folder)
    partners, pairs, alone = Partners(labels, labels=True), [], []
    for image in files_in(images, labels=labels):
        try:
            pairs.append(Pair(image, partners.of(image)))
        except NoPartner:
            alone.append(image)
        except OSError as error:
            if problems is None:
                raise
            problems[image] = str(error)
    return pairs, alone


def _undrawn(inside: Bools) -> Bools:
    """The planes of the first axis that were skipped by whoever drew every nth one.

    Single planes then show much the same outline, with nothing between them.
    """
    drawn, skipped = np.flatnonzero(inside.any((1, 2))), np.zeros(len(inside), bool)
    gaps = np.diff(drawn)
    if len(gaps) and np.mean(gaps > 1) > 0.75:
        pairs = zip(inside[drawn[:-1]], inside[drawn[1:]], strict=True)
        if np.median([(a & b).sum() / min(a.sum(), b.sum()) for a, b in pairs]) > 0.5:
            reach = int(np.median(gaps))
            skipped[max(drawn[0] - reach + 1, 0) : drawn[-1] + reach] = True
            skipped[drawn] = False
    return skipped


def read_pair(
    pair: Pair, ignore: Ignore = "auto", *, classes: int = 1, instances: bool = False
) -> Labelled:
    """With the labels as they are stored or, for `instances`, a number for each object."""
    record = read(pair.image, labels=pair.mask.parent)
    mask = read_labels(pair.mask, record)
    labels = np.maximum(mask.hard().astype(np.int32), IGNORE)
    unknown = None
    if not (instances and ignore == "auto"):  # 255 is then an object's number
        unknown = unknown_pixels(mask, ignore, classes=classes, folder=pair.mask.parent)
    if instances and mask.objects is not None:
        labels = np.where(labels > 0, mask.objects, labels).astype(np.int32)
    undrawn = 0
    for axis in range(3 * (labels.ndim == 3))[::-1]:
        skipped = _undrawn(np.moveaxis(labels > 0, axis, 0))
        np.moveaxis(labels, axis, 0)[skipped] = IGNORE
        if undrawn := int(skipped.sum()):
            break
    for part in (unknown, record.unknown):
        if part is not None:
            labels[part] = IGNORE
    return Labelled(record, labels, mask, unknown is not None, undrawn)

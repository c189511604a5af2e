"""An image with its labels."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array
from tcrefine.data.meaning import Meaning, meaning_of
from tcrefine.data.pairing import Pair, Pairing
from tcrefine.io.annotations.drawings import holder
from tcrefine.io.folders import NoPartner, Partners, images_for, labelled_folders
from tcrefine.io.readers import read
from tcrefine.io.records import Mask, Record
from tcrefine.io.values.labels import IGNORE, undrawn

__all__ = ["Labelled", "Pair", "data_folder", "pairs_in", "read_pair"]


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
    partners, files = Partners(labels, labels=True), images_for(images, labels)
    pairing, pairs, alone = Pairing(labels, files), [], []
    for image in files:
        try:
            pairs.append(pairing.pair(partners.entry(image), image))
        except NoPartner:
            alone.append(image)
        except (OSError, ValueError) as error:
            if problems is None:
                raise
            problems[image] = str(error)
    return pairs, alone


def read_pair(pair: Pair, meaning: Meaning | None = None, *, axis: int | None = None) -> Labelled:
    """With the labels as stored, or a number for each object.

    `axis` is that of `Record.across`. Without its folder's `meaning`, the pair is taken by itself.
    """
    meaning = meaning or meaning_of([pair])
    record = read(pair.image, labels=holder(pair.mask).parent).across(axis)
    mask = meaning.read(pair, record)
    labels = (mask.numbered() if meaning.instances else mask).hard().astype(np.int32)
    skipped = undrawn(labels > 0)
    for part in (labels < 0, mask.unknown, record.unknown, skipped):
        if part is not None:
            labels[part] = IGNORE
    slices = 0 if skipped is None else sum(skipped.all(a).sum() for a in ((0, 1), (0, 2), (1, 2)))
    return Labelled(record, labels, mask, mask.unknown is not None, int(slices))

"""What a data folder holds: checked pairs, their classes, and a split."""

import math
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from tcrefine._types import Array
from tcrefine.arrays.labels import VOID, distinct
from tcrefine.arrays.scans import Spacing
from tcrefine.io.folders import Partners, files_in, is_volume
from tcrefine.io.ignoring import Ignore, unknown_pixels
from tcrefine.io.images import read_image
from tcrefine.io.masks import Mask, fit_to, read_mask
from tcrefine.io.volumes import read_mask_volume, read_volume
from tcrefine.metrics import IGNORE

SPLITS = ("train", "val", "test")
_HELD_OUT = 0.2
_MOST_CLASSES = 100
_WHITES = {1, 255, 65535}  # how files spell "the object"


class Pair(NamedTuple):
    image: Path
    mask: Path


class Labelled(NamedTuple):
    values: Array  # an image (H, W, channels) in [0, 1], or a volume as it was stored
    labels: Array
    spacing: Spacing | None  # of a volume
    coloured: bool  # whether the labels are colours, as 0xRRGGBB


class _Found(NamedTuple):
    labels: frozenset[int]
    shape: tuple[int, ...]
    spacing: Spacing | None
    coloured: bool
    ignores: bool
    notes: tuple[str, ...]


def _read(pair: Pair, ignore: Ignore) -> Labelled:
    if is_volume(pair.image) != is_volume(pair.mask):
        raise ValueError(f"only one of it and {pair.mask.name} is a volume. Save both alike.")
    if is_volume(pair.image):
        scan = read_volume(pair.image)
        values, spacing = scan.values, scan.spacing
        mask = Mask(read_mask_volume(pair.mask, scan).values, volume=True)
    else:
        picture = read_image(pair.image)
        values, spacing = picture.pixels, None
        mask = fit_to(read_mask(pair.mask, shape=values.shape), picture)
    labels = np.maximum(mask.hard().astype(np.int32), IGNORE)
    if (unknown := unknown_pixels(mask, ignore, folder=pair.mask.parent)) is not None:
        labels[unknown] = IGNORE
    return Labelled(values, labels, spacing, mask.coloured)


@dataclass(frozen=True)
class Inventory:
    """`labels` are the masks' values for classes 1, 2, ..., or empty if there is one class."""

    root: Path
    splits: dict[str, list[Pair]]
    labels: tuple[int, ...]
    coloured: bool
    ignore: Ignore
    side: float  # the median image's longer side, in pixels
    spacing: float | None  # the median scan's pixel, in millimetres
    notes: list[str]

    @property
    def classes(self) -> int:
        """The network's channels."""
        return len(self.labels) + 1

    @property
    def shown_labels(self) -> list[int | str]:
        return [f"#{value:06x}" if self.coloured else value for value in self.labels]

    def read(self, pair: Pair) -> Labelled:
        """With classes numbered from 0."""
        with warnings.catch_warnings(action="ignore"):  # they are among the notes
            found = _read(pair, self.ignore)
        numbers = np.searchsorted(self.labels, found.labels) + 1
        labels = np.where(found.labels > 0, numbers, found.labels).astype(np.int16)
        return found._replace(labels=labels)

    def names(self) -> dict[str, list[str]]:
        return {
            split: [pair.image.relative_to(self.root).as_posix() for pair in pairs]
            for split, pairs in self.splits.items()
        }


def _folders(root: Path) -> dict[str, Path]:
    folders = {split: root / split for split in SPLITS if (root / split).is_dir()}
    folders = folders if "train" in folders else {"train": root}
    for folder in folders.values():
        for part in ("images", "masks"):
            if not (folder / part).is_dir():
                raise FileNotFoundError(
                    f"{folder / part} is missing. Give a folder that holds images/ and masks/, or "
                    "one whose train/, val/ and test/ each do."
                )
    return folders


def _paired(folder: Path, problems: dict[Path, str], notes: list[str]) -> list[Pair]:
    masks, pairs = Partners(folder / "masks"), []
    for image in files_in(folder / "images"):
        try:
            pairs.append(Pair(image, masks.of(image)))
        except OSError as error:
            problems[image] = str(error)
    if unused := sorted({*files_in(folder / "masks")} - {pair.mask for pair in pairs}):
        notes.append(f"These masks have no image: {_some([mask.name for mask in unused])}.")
    return pairs


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _checked(pairs: list[Pair], ignore: Ignore, problems: dict[Path, str]) -> dict[Pair, _Found]:
    found = {}
    for pair in tqdm(pairs, "Checking", unit="pair", leave=False, disable=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                _, labels, spacing, coloured = _read(pair, ignore)
            except Exception as error:  # every bad pair is listed, not only the first
                problems[pair.image] = str(error) or type(error).__name__
                continue
        values = frozenset(distinct(labels).tolist())
        notes = tuple(str(warning.message) for warning in caught)
        found[pair] = _Found(
            values - {0, IGNORE}, labels.shape, spacing, coloured, IGNORE in values, notes
        )
    return found


def _split(
    given: dict[str, list[Pair]], labels: int | None, seed: int, test: bool
) -> dict[str, list[Pair]]:
    """The held-out sets do not depend on `seed`, so that runs can be compared."""
    splits = dict(given)
    if test and "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    pool = [splits["train"][i] for i in np.random.default_rng(0).permutation(len(splits["train"]))]
    missing = [name for name in SPLITS[1 : 2 + test] if name not in splits]
    if len(pool) <= len(missing):
        raise ValueError(
            f"{len(pool)} labelled file(s) cannot be split for training and {' and '.join(missing)}"
            f". Give at least {len(missing) + 1}."
        )
    held = min(math.ceil(_HELD_OUT * len(pool)), (len(pool) - 1) // max(len(missing), 1))
    for name in missing:
        splits[name], pool = sorted(pool[:held]), pool[held:]
    if labels is not None and labels > len(pool):
        raise ValueError(
            f"--labels is {labels}, but only {len(pool)} are left for training. Lower it, or give "
            "held-out data in val/ and test/."
        )
    chosen = np.random.default_rng(seed).permutation(len(pool))[:labels]
    splits["train"] = sorted(pool[i] for i in chosen)
    return {name: splits[name] for name in SPLITS if name in splits}


def with_split(data: Inventory, labels: int | None, seed: int, *, test: bool) -> Inventory:
    """Hold out the sets that are missing, and choose `labels` of the rest."""
    return replace(data, splits=_split(data.splits, labels, seed, test))


def _classes(found: list[_Found], binary: bool) -> tuple[int, ...]:
    values = sorted({value for file in found for value in file.labels})
    if not values:
        raise ValueError("Every mask is empty. The object's pixels must be above 0.")
    spelt_apart = {*values} <= _WHITES and all(len(file.labels) < 2 for file in found)
    if binary or len(values) == 1 or spelt_apart:
        return ()
    if len(values) > _MOST_CLASSES:
        raise ValueError(
            f"The masks hold {len(values)} different labels, so they probably number instances, "
            "not classes. Pass --binary to make every label above 0 the object."
        )
    return tuple(values)


def _are_grey_levels(found: list[_Found]) -> bool:
    """Classes that are spread out for the eye, as 0, 128 and 255, have no "ignore" among them."""
    values = {value for file in found for value in file.labels}
    return any(file.ignores for file in found) and 16 * len(values) < max(values, default=0) < VOID


def take_inventory(root: Path, *, binary: bool = False, ignore: Ignore = "auto") -> Inventory:
    """Read every pair, and raise one error that lists all the bad ones."""
    problems: dict[Path, str] = {}
    notes: list[str] = []
    splits = {name: _paired(folder, problems, notes) for name, folder in _folders(root).items()}
    pairs = [pair for part in splits.values() for pair in part]
    found = _checked(pairs, ignore, problems)
    if ignore == "auto" and _are_grey_levels([*found.values()]):
        ignore, found = None, _checked(pairs, None, problems)
    scans = 2 * sum(file.spacing is not None for file in found.values()) > len(found)
    for pair, file in found.items():
        if (file.spacing is not None) != scans:
            problems[pair.image] = "volumes and 2D images cannot be mixed. Move it elsewhere."
    if problems:
        lines = (f"  {path.relative_to(root)}: {cause}" for path, cause in sorted(problems.items()))
        raise ValueError(
            "\n".join([f"{len(problems)} pair(s) in {root} need mending or removing:", *lines])
        )

    files = list(found.values())
    for note in Counter(note for file in files for note in file.notes):
        notes.append(f"{_some([p.mask.name for p in found if note in found[p].notes])}: {note}")
    if ignore == "auto" and any(file.ignores for file in files):
        notes.append(f"The label {VOID} is ignored. If it is a class, pass --ignore none.")
    pixels = [min(file.spacing[:2]) for file in files if file.spacing]
    return Inventory(
        root,
        splits,
        _classes(files, binary),
        any(file.coloured for file in files),
        ignore,
        float(np.median([max(file.shape[:2]) for file in files])),
        float(np.median(pixels)) if scans else None,
        notes,
    )

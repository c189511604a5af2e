"""What a data folder holds: checked pairs, and their classes."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from skimage import measure
from tqdm import tqdm

from tcrefine.checkpoint import Location
from tcrefine.data.doubts import check_rims, doubts_about
from tcrefine.data.facts import MOST_CLASSES, Facts, Key, facts_of
from tcrefine.data.meaning import SEVERAL, Ignore, Meaning, meaning_of
from tcrefine.data.pairs import Labelled, Pair, pairs_in, read_pair
from tcrefine.data.subjects import subjects_of
from tcrefine.io.correcting import is_untouched
from tcrefine.io.folders import labelled_folders, labels_in
from tcrefine.io.formats import bare_name
from tcrefine.io.names import core_name
from tcrefine.io.values.labels import IGNORE, VOID

_FOLDERS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_WHITES = {1, 255, 65535}  # how files spell "the object"


@dataclass(frozen=True)
class Inventory:
    root: Path
    splits: dict[str, list[Pair]]
    facts: dict[Pair, Facts]
    keys: tuple[Key, ...]  # classes 1, 2, ...; empty if every label is the one object
    labels: tuple[int, ...]  # the masks' values for those
    ignore: Ignore  # as a run's settings record it
    meaning: Meaning
    notes: list[str]
    subjects: dict[Pair, int]  # files with one number show one subject
    folds: Sequence[list[Pair]] = ()  # with no val: parts of train, each held out of one model
    axis: int | None = None  # that volumes are cut across; None is each one's coarsest

    @property
    def instances(self) -> bool:
        return self.meaning.instances

    @property
    def classes(self) -> int:
        """The network's channels."""
        return len(self.keys) + 1

    @property
    def shown_labels(self) -> list[int | str]:
        coloured = any(file.coloured for file in self.facts.values())
        return [f"#{value:06x}" if coloured else value for value in self.labels]

    @property
    def class_names(self) -> tuple[str, ...] | None:
        keys = self.keys or {key for file in self.facts.values() for key in file.keys}
        named = len(keys) == max(len(self.keys), 1) and any(isinstance(key, str) for key in keys)
        return tuple(map(str, keys)) if named else None

    @property
    def held_out(self) -> list[Pair]:
        """The files that tune a model, and give its score."""
        return self.splits.get("val") or [pair for fold in self.folds for pair in fold]

    def facts_in(self, split: str) -> list[Facts]:
        return [self.facts[pair] for pair in self.splits[split]]

    def read(self, pair: Pair) -> Labelled:
        """With classes numbered from 0, or with a number for each instance."""
        with warnings.catch_warnings(action="ignore"):  # they are among the notes
            found = read_pair(pair, self.meaning, axis=self.axis)
        labels = np.minimum(found.labels, 1)
        if self.instances:
            # One number may serve several objects, as in a mask of 0 and 255.
            stored = np.maximum(found.labels, 0)
            apart = measure.label(stored) if len(np.unique(stored)) <= 2 else stored
            labels = np.where(found.labels == IGNORE, IGNORE, apart)
        elif self.keys:
            for key, label in self.facts[pair].keys.items():
                labels[found.labels == label] = (
                    self.keys.index(key) + 1 if key in self.keys else IGNORE
                )
        return found._replace(labels=labels if self.instances else labels.astype(np.int16))

    def name(self, pair: Pair) -> str:
        return pair.image.relative_to(self.root).as_posix()

    def names(self) -> dict[str, list[str]]:
        return {split: [*map(self.name, pairs)] for split, pairs in self.splits.items()}

    def noting(self, *notes: str) -> "Inventory":
        return replace(self, notes=[*self.notes, *notes])


def some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _folders(root: Path) -> dict[str, Path]:
    inside = {path.name.lower(): path for path in root.iterdir() if path.is_dir()}
    found = {
        split: inside[name]
        for split, names in _FOLDERS.items()
        for name in names[::-1]
        if name in inside
    }
    return found if "train" in found else {"train": root}


def labelled_images(root: Path) -> list[Path]:
    return [pair.image for folder in _folders(root).values() for pair in pairs_in(folder)[0]]


def _paired(root: Path, problems: dict[Path, str], notes: list[str]) -> dict[str, list[Pair]]:
    splits, alone, unused = {}, [], []
    for split, folder in _folders(root).items():
        pairs, images = pairs_in(folder, problems)
        used = {core_name(bare_name(path)) for pair in pairs for path in (pair.image, *pair.masks)}
        unused += [
            path.name
            for path in labels_in(labelled_folders(folder)[1])
            if core_name(bare_name(path)) not in used and path.exists()
        ]
        alone += [image.name for image in images]
        if pairs:
            splits[split] = pairs
    if "train" not in splits and not problems:
        raise ValueError(f"No image in {root} has a mask of its name, such as {some(alone[:1])}.")
    if alone:
        notes.append(f"{len(alone)} image(s) have no mask, and are passed over: {some(alone)}.")
    masks = {pair.mask for pairs in splits.values() for pair in pairs}
    if ours := sorted(
        m.name for m in masks if m.suffix == ".json" and m.is_file() and is_untouched(m)
    ):
        notes.append(
            f"{some(ours)}: these are a model's own outlines, which nobody has saved since."
        )
    if unused := [name for name in unused if name not in alone]:
        notes.append(f"These masks have no image: {some(unused)}.")
    return splits


def _checked(
    pairs: list[Pair], meaning: Meaning, axis: int | None, problems: dict[Path, str]
) -> dict[Pair, Facts]:
    found = {}
    for pair in tqdm(pairs, "Checking", unit="pair", leave=False, disable=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            try:
                facts = facts_of(read_pair(pair, meaning, axis=axis), instances=meaning.instances)
            except Exception as error:  # every bad pair is listed, not only the first
                problems[pair.image] = str(error) or type(error).__name__
                continue
        found[pair] = facts._replace(notes=tuple(str(warning.message) for warning in caught))
    return found


def _odd_ones(found: dict[Pair, Facts]) -> dict[Path, str]:
    """Files that differ from most in their kind or their channels. Grey and colour may mix."""
    kinds = {
        p: (f.spacing is not None, 3 if f.channels == 1 else f.channels) for p, f in found.items()
    }
    ((scans, channels), _), *_ = Counter(kinds.values()).most_common() or [((False, 3), 0)]
    return {
        pair.image: "volumes and 2D images cannot be mixed. Move it elsewhere."
        if kind[0] != scans
        else f"it has {found[pair].channels} channel(s), unlike most. Save all with the same."
        for pair, kind in kinds.items()
        if kind != (scans, channels)
    }


def _classes(files: list[Facts], binary: bool, kind: str) -> dict[Key, int]:
    """Each class with the label to write for it. Named classes are matched by their names."""
    labels = dict(
        sorted(
            {item for file in files for item in file.keys.items()}, key=lambda i: (i[1], str(i[0]))
        )
    )
    if not labels:
        raise ValueError("Every mask is empty. The object's pixels must be above 0.")
    spelt_apart = labels.keys() <= _WHITES and all(len(file.keys) < 2 for file in files)
    if binary or len(labels) == 1 or spelt_apart:
        return {}
    if len(labels) > MOST_CLASSES:
        raise ValueError(
            f"The masks hold {len(labels)} different labels, so they probably number objects, not "
            "classes. Pass --instances to tell objects apart, or --binary to make them one class."
        )
    if kind == "auto":
        check_rims(files)
    return labels


def take_inventory(
    root: Path,
    *,
    binary: bool = False,
    ignore: Ignore = "auto",
    instances: bool = False,
    kind: str = "auto",
    frame: str = "auto",
    axis: int | None = None,
    only: str | None = None,
    groups: Location | None = None,
) -> Inventory:
    """Read every pair, and raise one error that lists all the bad ones.

    If the folder has the split that is named as `only`, that alone is read.
    """
    root = _folders(root).get(only or "", root)
    kind = "instances" if instances else kind
    if binary and kind == "instances":
        raise ValueError("--binary joins the objects that --instances tells apart. Give one.")
    problems: dict[Path, str] = {}
    notes: list[str] = []
    splits = _paired(root, problems, notes)
    pairs = [pair for part in splits.values() for pair in part]
    meaning = meaning_of(pairs, kind=kind, ignore=ignore, frame=frame)
    if binary:
        meaning = replace(meaning, instances=False)
    elif meaning.doubt:
        raise ValueError(meaning.doubt)
    found = _checked(pairs, meaning, axis, problems)
    if meaning.is_binary and not binary:
        problems |= {pair.image: SEVERAL for pair in found if len(found[pair].keys) > 1}
    if problems := problems | _odd_ones(found):
        lines = (f"  {path.relative_to(root)}: {cause}" for path, cause in sorted(problems.items()))
        raise ValueError(
            "\n".join([f"{len(problems)} pair(s) in {root} need mending or removing:", *lines])
        )

    files = list(found.values())
    for note in Counter(note for file in files for note in file.notes):
        notes.append(f"{some([p.mask.name for p in found if note in found[p].notes])}: {note}")
    if ignore == "auto" and meaning.ignore is not None and any(file.void for file in files):
        notes.append(f"The label {meaning.name_of(meaning.ignore)} marks pixels that are ignored.")
    if undrawn := sum(file.undrawn for file in files):
        notes.append(
            f"{undrawn} slice(s) between drawn ones were never drawn, and are passed over."
        )
    classes = _classes(files, binary, kind)
    if ignore == "auto" and any(len(f.keys) > 1 and max(f.keys.values()) == VOID for f in files):
        ignore = None
    notes += doubts_about(files, classes=len(classes) + 1, instances=meaning.instances)
    subjects, more = subjects_of(found, groups)
    keys, labels = (*classes,), (*classes.values(),)
    return Inventory(
        root, splits, found, keys, labels, ignore, meaning, notes + more, subjects, axis=axis
    )

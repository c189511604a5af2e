"""What a folder's masks mean, decided once from all of them, for every command."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from tcrefine.data.pairing import Pair, Pairing
from tcrefine.data.survey import (
    Seen,
    are_objects,
    background_colour,
    declared,
    is_binary,
    seen_in,
    void_of,
)
from tcrefine.io.annotations.drawings import holder
from tcrefine.io.classes import names_of, numbered, spelt
from tcrefine.io.folders import Partners, labels_in
from tcrefine.io.masks import in_colours, joined
from tcrefine.io.readers import read_labels
from tcrefine.io.records import Mask, Record
from tcrefine.io.values.labels import IGNORE, VOID, distinct, relabelled

Ignore = int | Literal["auto"] | None

_VOC_VOID_COLOUR = 0xE0E0C0
SEVERAL = (
    "it holds several classes, but most labels are black and white. Save it as they are, or pass "
    "--binary."
)


@dataclass(frozen=True)
class Meaning:
    kind: str = "auto"  # of the files' numbers, as `read_labels` takes it
    ignore: int | None = None
    frame: str = "auto"
    instances: bool = False  # whether the numbers count objects
    labels: frozenset[int] = frozenset()
    names: Mapping[int, str] = field(default_factory=dict)
    is_binary: bool = False  # whether most masks are black and white
    background: int | None = None  # its colour, if the labels are colours
    declared: bool = False  # whether the data set lists its labels, so that no other may occur
    doubt: str | None = None  # why the labels cannot be trained or scored as classes

    @property
    def coloured(self) -> bool:
        return self.background is not None

    def name_of(self, label: int) -> str:
        return self.names.get(label) or (f"#{label:06x}" if self.coloured else str(label))

    def _one(self, path: Path, like: Record | None) -> Mask:
        mask = in_colours(
            read_labels(path, like, kind=self.kind, frame=self.frame), self.background
        )
        if mask.names and self.names:  # each folder of a data set numbers its names in its own way
            numbers = {name: n for n, name in sorted(self.names.items(), reverse=True)}
            table = {n: numbers.get(name, n) for n, name in mask.names.items()}
            mask = replace(mask, values=relabelled(mask.values, table))
        return replace(mask, names=dict(self.names) or mask.names)

    def read(self, pair: Pair, like: Record | None = None) -> Mask:
        """The labels of one case, laid on the image `like` if that is given."""
        mask = self._one(pair.mask, like)
        for path in pair.more:
            mask = joined(mask, self._one(path, like or mask.record), apart=self.instances)
        if mask.values.dtype.kind not in "ui":
            return mask
        present = set(distinct(mask.values).tolist())
        void = present & {self.ignore, None if mask.objects is None else IGNORE}
        if self.declared and (others := present - void - {0, *self.names}):
            raise ValueError(
                f"{pair.mask.name} holds the label {min(others)}, which dataset.json does not "
                "list. Add it there, or pass it as --ignore."
            )
        return replace(mask, unknown=np.isin(mask.values, [*void]) if void else None)


def _survey(pairs: list[Pair], kind: str, background: int | None = None) -> list[Seen]:
    seen = []
    for image, path in ((pair.image, path) for pair in pairs for path in pair.masks):
        # What is wrong with a file is told when its turn comes.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            seen.append(seen_in(in_colours(read_labels(path, kind=kind), background), image))
    return seen


def _kind(seen: list[Seen]) -> str:
    """A file whose grey levels could be either follows the others."""
    soft, several = sum(s.mask.is_soft for s in seen), sum(bool(s.spots) for s in seen)
    if soft > len(seen) / 2 and not several:
        return "soft"
    return "labels" if several > len(seen) / 2 else "auto"


def _names(seen: list[Seen], listed: dict[int, str]) -> dict[int, str] | None:
    """None if some masks name their classes, and nothing ties the others' numbers to those."""
    claims = {(name, n) for s in seen for n, name in s.mask.names.items()}
    names = names_of(numbered(claims, {name: n for n, name in listed.items()})) | listed
    used = {s.mask.names[n] for s in seen if s.drawn for n in s.labels}
    bare = [s for s in seen if s.labels and not s.drawn]
    single = len(used) == 1 and spelt(min(used)) in (None, 1, VOID)
    if single and all(s.white or s.labels == {1} for s in bare):
        return names | {n: min(used) for s in bare for n in s.labels}
    return names if listed or not bare or all(map(spelt, used)) else None


def meaning_of(
    pairs: Iterable[Pair], *, kind: str = "auto", ignore: Ignore = "auto", frame: str = "auto"
) -> Meaning:
    """Whatever is "auto" is taken from the data set's own word, or else from all its masks."""
    pairs = list(pairs)
    seen = _survey(pairs, kind)
    background = background_colour(seen)
    if background is not None and not all(
        s.mask.coloured and s.colours[0] == background for s in seen
    ):
        seen = _survey(pairs, kind, background)
    listed = declared(holder(pairs[0].mask).parent) if pairs else {}
    if is_binary(seen) and len(listed) == 1:
        listed |= {n: min(listed.values()) for s in seen if s.white for n in s.labels}
    counted = kind == "instances" or (kind == "auto" and not listed and are_objects(seen))
    void = VOID if background is None else _VOC_VOID_COLOUR
    if ignore == "auto" and (told := [n for n in listed if listed[n].lower() == "ignore"]):
        ignore = told[0]
    elif ignore == "auto" and background is None:
        ignore = None if VOID in listed else void_of(seen, bool(counted))
    elif ignore in ("auto", VOID):  # with no other label, it is the object
        ignore = void if any(s.labels - {void} for s in seen) else None
    names, doubt = _names(seen, {n: listed[n] for n in listed if n != ignore}), None
    if names is None:
        doubt = (
            "Some labels name their classes and others only number them, so they cannot be "
            "matched. Save all in one format, name the classes by their numbers, or pass --binary."
        )
    elif counted is None:
        doubt = (
            "The masks' numbers may count objects or stand for classes. Say which with "
            "--mask-kind instances or --mask-kind labels, or make them one class with --binary."
        )
    frames = {s.frame for s in seen if s.frame}
    numbers = {name: n for n, name in (names or {}).items()}
    labels = {numbers.get(s.mask.names.get(n, ""), n) for s in seen for n in s.labels}
    return Meaning(
        kind=_kind(seen) if kind == "auto" else kind,
        ignore=ignore,
        frame=min(frames) if frame == "auto" and len(frames) == 1 else frame,
        instances=bool(counted),
        labels=frozenset(n for n in labels if n != ignore),
        names=names or {},
        is_binary=is_binary(seen),
        background=background,
        declared=bool(listed),
        doubt=doubt,
    )


class LabelFolder:
    """A folder of masks, or one file, with its meaning.

    Its cases are those of `images` or, without that, the masks themselves.
    """

    def __init__(
        self,
        masks: Path,
        images: Path | None = None,
        *,
        kind: str = "auto",
        ignore: Ignore = "auto",
        frame: str = "auto",
    ) -> None:
        self._partners = Partners(masks, labels=True)
        every = own = self._partners.askers_in(images) if images else []
        if len(own) > 1 and labels_in(masks) == [masks]:
            raise ValueError(
                f"{images} is a folder, so {masks} must be one too, with the same names."
            )
        if images and own == [images] and masks.is_dir():  # the others' masks have their say
            with suppress(OSError):
                every = self._partners.askers_in(images.parent)
        self._pairing, self._alone = Pairing(masks, every), images is None
        self.files = self._pairing.masks
        self.cases = [case for case in own or self.files if case not in self._pairing.further]
        self._pairs: dict[Path, Pair] = {}
        for case in {*self.cases, *every} - self._pairing.further:
            with suppress(OSError, ValueError):  # it is told when its turn comes
                self.pair(case)
        pairs = {pair.mask: pair for pair in sorted(self._pairs.values())}.values()
        self.meaning = meaning_of(pairs, kind=kind, ignore=ignore, frame=frame)

    def pair(self, case: Path) -> Pair:
        if case not in self._pairs:
            found = (case,) if self._alone else (self._partners.entry(case), case)
            self._pairs[case] = self._pairing.pair(*found)
        return self._pairs[case]

    def read(self, case: Path, like: Record | None = None) -> Mask:
        return self.meaning.read(self.pair(case), like)

"""The evidence on what a folder's masks mean: what each holds, and what the data set declares."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import measure

from tcrefine._types import Array, Floats
from tcrefine.io.classes import class_name
from tcrefine.io.documents import description
from tcrefine.io.formats.decoding import stored_shape
from tcrefine.io.lossy import packed
from tcrefine.io.masks import same_aspect
from tcrefine.io.records import Mask
from tcrefine.io.values.labels import VOID, distinct

_WHITES = {*range(250, 256), 2**16 - 1, 2**24 - 1}
_SHADE = 50  # from here on, a label was chosen to be seen
_LOOKED_AT = 2_000_000  # pixels of one mask


class Seen(NamedTuple):
    mask: Mask  # with no pixels
    labels: set[int]
    drawn: bool  # whether its format names its classes
    white: bool
    broad_void: bool  # whether 255 covers far more than the other labels, and is no border
    spots: dict[int, Floats]  # each label's log area, its centre, and its connected components
    connected: bool  # whether several labels make one connected whole
    frame: str | None  # if its shape shows on which side of its image's EXIF rotation it was made

    @property
    def colours(self) -> dict[int, int]:
        """Of 0 and of each label, if it has colours."""
        labels = np.array([0, *self.labels])
        if not (self.mask.coloured or self.mask.palette is not None):
            return {}
        return dict(zip(labels.tolist(), packed(self.mask.colours(labels)).tolist(), strict=True))


def _spots(values: Array) -> dict[int, Floats]:
    parts = defaultdict[int, list[tuple[float, ...]]](list)
    components = measure.label(values)
    for n, box in enumerate(ndimage.find_objects(components), 1):
        own = values[box][components[box] == n]
        centre = (np.array([(edge.start + edge.stop) / 2 for edge in box]) / values.shape).tolist()
        parts[int(own[0])].append((np.log(own.size), *centre))
    return {label: np.array([*max(own), len(own)]) for label, own in parts.items()}


def seen_in(mask: Mask, image: Path) -> Seen:
    values, drawn = mask.hard(), mask.objects is not None
    labels = {int(label) for label in distinct(values) if label > 0}
    several, frame = len(labels) > 1 and not (drawn or mask.is_soft), None
    step = int(np.ceil((values.size / _LOOKED_AT) ** (1 / values.ndim)))
    sample = np.atleast_3d(values[np.s_[::step,] * values.ndim])
    broad = several and VOID in labels and (values == VOID).sum() > 0.8 * np.count_nonzero(values)
    if mask.record and not mask.turned and (shape := stored_shape(image)):
        stored, displayed = (same_aspect(values.shape, s) for s in (shape, shape[::-1]))
        frame = None if stored == displayed else "stored" if stored else "displayed"
    wholes = np.bincount(measure.label(sample > 0)[sample > 0]) if several else np.zeros(0)
    return Seen(
        mask=replace(mask, values=np.zeros(0, mask.values.dtype), objects=None, record=None),
        labels=labels,
        drawn=drawn,
        white=not drawn and (values.dtype == bool or (len(labels) == 1 and labels <= _WHITES)),
        broad_void=bool(broad and ndimage.minimum_filter(sample == VOID, (9, 9, 1)).any()),
        spots=_spots(sample) if several else {},
        connected=wholes.max(initial=0) > 0.9 * wholes.sum(),
        frame=frame,
    )


def declared(folder: Path) -> dict[int, str]:
    """The labels that a data set lists for a folder of masks, by name or by number."""
    labels, listed = description(folder).get("labels"), dict[int, str]()
    with suppress(TypeError, AttributeError, ValueError):  # it is another tool's
        for name, numbers in labels.items():  # type: ignore[union-attr]
            if name.isdecimal() and isinstance(numbers, str):
                name, numbers = numbers, name
            for n in (own := [*map(int, np.ravel(numbers).tolist())]):  # a region has several
                listed[n] = class_name(name) if len(own) == 1 else listed.get(n, str(n))
        return {n: name for n, name in listed.items() if n}
    return {}


def is_binary(seen: list[Seen]) -> bool:
    """Whether most masks are black and white, and none paints a class in another shade."""
    others = [s for s in seen if not s.white and s.labels - {1}]
    painted = any(min(s.labels) >= _SHADE for s in others)
    return sum(s.white for s in seen) > len(others) and not painted


def background_colour(seen: list[Seen]) -> int | None:
    """If most masks are painted, and their numbers do not say the same as their colours."""
    painted = [own for s in seen if (own := s.colours) and len({*own.values()}) == len(own)]
    entries = {entry for own in painted for entry in own.items()}
    mixed = any(s.mask.coloured for s in seen) or len(entries) > len({c for _, c in entries})
    if not mixed or 2 * len(painted) <= sum(bool(s.labels) and not s.white for s in seen):
        return None
    return Counter(sorted(own[0] for own in painted)).most_common(1)[0][0]


def _can_be_told_apart(files: list[dict[int, Floats]]) -> bool:
    """Whether a label keeps its size or its place from mask to mask, as a class does."""
    labels = np.array([label for spots in files for label in spots])
    rows = [np.array([*spots.values()])[:, :4] for spots in files]
    _, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    for table in (np.vstack(rows), np.vstack([own - own.mean(0) for own in rows])):
        means = np.array([np.bincount(index, column) / counts for column in table.T]).T
        within = np.square(table - means[index]).sum(0) / max(len(labels) - len(counts), 1)
        total = table.var(0, ddof=1)
        if 4 * within[0] < total[0] - 0.05 or 4 * within[1:].sum() < total[1:].sum():
            return len(labels) >= 1.5 * len(counts)
    return False


def are_objects(seen: list[Seen]) -> bool | None:
    """Whether the masks number objects and not classes, or None if that is in doubt."""
    files = [{n: spot for n, spot in s.spots.items() if n != VOID or 254 in s.labels} for s in seen]
    files = [spots for spots in files if len(spots) > 1]
    most, every = max(map(len, files), default=0), {n for spots in files for n in spots}
    if len(files) < (2 if most > 2 else 3):
        return False
    # Objects are counted from 1 in each mask, or have numbers that seldom come again.
    own = [labels for s in seen if not s.white and (labels := s.labels - {VOID})]
    counted = np.mean([max(labels) <= len(labels) + (max(labels) > VOID) for labels in own]) >= 0.8
    scattered = len(every) > max(2 * most, 24)
    single = np.mean([spot[4] == 1 for spots in files for spot in spots.values()]) >= 0.8
    counts = len({len(labels) for labels in own})
    if not (single and (counted or scattered)) or most + counts < 4:
        return False
    if (counts == 1 or most < 5) and sum(s.connected for s in seen) > 0.6 * len(files):
        return False  # the parts of one organ
    if _can_be_told_apart(files):
        return None if counts > 2 and most > 3 else False
    return True if counts > 1 and most > 3 and counted else None


def void_of(seen: list[Seen], instances: bool) -> int | None:
    """255, if it means "ignore": beside classes, and where objects are not counted up to it."""
    seen = [s for s in seen if not s.drawn and not s.mask.is_soft]
    others = sorted({n for s in seen for n in s.labels} - {VOID})
    both = [s for s in seen if VOID in s.labels and len(s.labels) > 1]
    alone = sum(s.labels == {VOID} for s in seen)
    if not (both or alone) or not others or others[-1] >= VOID - 1:
        return None
    if 2 * alone > sum(bool(s.labels) for s in seen) or (others == [1] and not both):
        return None  # it is the one object, which some files may save as 1
    counted = others[-1] == len(others)
    if any(s.mask.palette is not None for s in both) and not instances:
        return VOID
    if (instances and not counted) or (others[-1] >= _SHADE and others[-1] > 16 * len(others)):
        return None  # greys that are spread out for the eye, as 0, 128 and 255
    deep = not counted and any(s.mask.values.dtype.name == "uint16" for s in both)
    if deep or 2 * sum(s.broad_void for s in both) > len(both):
        raise ValueError(
            "255 in these masks may be a label, or may mean 'unknown'. Say which with "
            "--ignore none or --ignore 255."
        )
    return VOID

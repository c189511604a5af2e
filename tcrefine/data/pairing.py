"""All the labels of a case: its mask, any further masks, or the correction that replaces them."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tcrefine.io.annotations.drawings import holder
from tcrefine.io.cases import label_folders
from tcrefine.io.correcting import is_untouched
from tcrefine.io.folders import best_drawings, drawings_in, labels_in
from tcrefine.io.formats import bare_name, format_of
from tcrefine.io.listings import listing
from tcrefine.io.names import Index, core_name, ends_as_mask, name_key
from tcrefine.io.readers import read_labels

_LATER = re.compile(  # a_mask_1, a_mask2, a (3), a_corrected
    r"(?P<case>.*?)(?P<gap>[-_. ]*\(?)"
    r"(?:(?P<count>\d{1,2})|corrected|edited|fixed|revised|new|final|copy|v\d)\)?"
)
_TOGETHER = 2  # seconds, within which one program wrote two files


class Pair(NamedTuple):
    image: Path  # where there are no images, the path that stands for the case
    mask: Path
    more: tuple[Path, ...] = ()  # masks of further objects

    @property
    def masks(self) -> tuple[Path, ...]:
        return self.mask, *self.more


def _agree(mask: Path, drawing: Path) -> bool:
    """Whether their objects differ by no more than two ways to fill one polygon do."""
    filled = read_labels(mask)
    drawn = read_labels(drawing, filled.record, frame="displayed").values
    differs = ((filled.hard() != 0) != (drawn > 0)) & (drawn >= 0)
    return not ndimage.binary_erosion(differs, np.ones((3, 3))).any()


def _corrected(mask: Path, drawing: Path) -> Path:
    """The one that holds a person's last word. Either may have been made from the other."""
    file = holder(drawing)
    lead = file.stat().st_mtime - mask.stat().st_mtime
    edited = file == drawing and file.suffix.lower() == ".json"  # labelme's, which people correct
    if is_untouched(file) if edited else lead <= _TOGETHER:
        return mask
    if edited and lead > _TOGETHER:
        return drawing
    if _agree(mask, drawing):
        return mask
    if edited and lead >= 0:
        return drawing
    raise ValueError(
        f"{mask.name} and {file.name} outline different objects, and either may be the "
        "correction. Remove the one that is out of date."
    )


class Pairing:
    """Completes a mask of a folder, given the images or predictions that its masks go with."""

    def __init__(self, labels: Path, askers: list[Path], *, beside: bool = True) -> None:
        """`beside` also takes corrections from the folder of images beside it, as labelme saves."""
        self.masks, self._others = labels_in(labels), defaultdict[str, list[Path]](list)
        places = [labels] if labels.is_dir() else []
        if places and beside:
            folder = labels.resolve()
            places += [p for p in listing(folder.parent).paths if folder in label_folders(p)]
        self._drawn = Index(d for place in places if place.is_dir() for d in drawings_in(place))
        asking, cores = Index(askers), Counter(core_name(bare_name(mask)) for mask in self.masks)
        self.further: set[Path] = set()
        for mask in self.masks:
            name = name_key(bare_name(mask))
            match = _LATER.fullmatch(name)
            if match and (case := core_name(match["case"])) in cores and not asking.nearest(mask):
                if match["count"] and ends_as_mask(match["case"]):
                    self.further.add(mask)
                if mask in self.further or (match["gap"] and not asking.alike(mask)):
                    self._others[case].append(mask)
            elif cores[core_name(name)] > 1 and not asking.alike(mask):
                self._others[core_name(name)].append(mask)

    def pair(self, mask: Path, image: Path | None = None) -> Pair:
        more = [
            other for other in self._others.get(core_name(bare_name(mask)), ()) if other != mask
        ]
        if image and (spare := [other for other in more if other not in self.further]):
            raise ValueError(
                f"{spare[0].name} has no image, and may add to {mask.name} or replace it. To add "
                "it, end its name in _mask_1; otherwise remove the one that is out of date."
            )
        if not format_of(mask).drawn:
            for drawing in best_drawings(self._drawn.nearest(mask), mask):
                if _corrected(mask, drawing) == drawing:
                    return Pair(image or mask, drawing)
        return Pair(image or mask, mask, tuple(other for other in more if other in self.further))

"""Matching files by their names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from tcrefine.io.formats import bare_name

# Words that tell a file's role, and not which case it is.
_MASK_WORDS = (
    "(?:cp_|bin(?:ary)?_?)?mask|msk|seg|segm|segmentation|segmented|label(?:id|trainid|map)?|lbl|"
    "gt(?:fine)?|ground[-_ ]?truth|truth|anno?|annot|annotation|manual1?|1stho|instance|lesion|"
    "roi|target|matte|alpha|pred|predicted|prediction|refined|scribble"
)
_IMAGE_WORDS = "image|img|im|leftimg8bit|raw|rgb|sat|scan|vol|volume|input|ome|jpe?g|png|tiff?"
_MASK_ROLE, _ROLE = (
    re.compile(rf"(?<![^\W\d_])(?:{words})s?(?![^\W\d_])")  # with no letter on either side
    for words in (_MASK_WORDS, f"{_MASK_WORDS}|{_IMAGE_WORDS}")
)


def name_key(name: str) -> str:
    """Equal for names that some file system takes to be the same."""
    return unicodedata.normalize("NFC", name).casefold()


def mask_words(file: Path) -> int:
    """How many words of its name say that it is a mask."""
    return len(_MASK_ROLE.findall(name_key(bare_name(file))))


def ends_as_mask(name: str) -> bool:
    """Not in "manual", whose number tells one person's outline from another's."""
    return any(m.end() == len(name) and "manual" not in m[0] for m in _MASK_ROLE.finditer(name))


def core_name(name: str) -> str:
    """In any case, and without the words that tell its role."""
    return "_".join(re.findall(r"[^-_. ]+", _ROLE.sub("_", name_key(name))))


def _names(file: Path) -> tuple[str, ...]:
    """Its name, ever more loosely: in any case, without its role, without nnU-Net's channel."""
    name = bare_name(file)
    core = core_name(name)
    return name, name_key(name), core, core.removesuffix("_0000")


def same_file(first: Path, second: Path) -> bool:
    return first.name == second.name and first.parent.resolve() == second.parent.resolve()


def closest(files: list[Path], file: Path) -> list[Path]:
    """Of files with like names, those whose paths end most like this one's."""

    def shared(other: Path) -> int:
        pairs = zip(other.parts[::-1], file.absolute().parts[::-1], strict=False)
        return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))

    most = max(map(shared, files), default=0)
    return [other for other in files if shared(other) == most]


class Index:
    def __init__(self, files: Iterable[Path]) -> None:
        self.files = defaultdict[tuple[int, str], list[Path]](list)
        for file in files:
            for key in enumerate(_names(file)):
                self.files[key].append(file)

    def alike(self, file: Path) -> list[Path]:
        """The files with the very same name, itself among them."""
        return self.files.get((0, bare_name(file)), [])

    def nearest(self, file: Path) -> list[Path]:
        """The other files whose names are most like this one's. They may share its folder."""
        for key in enumerate(_names(file)):
            if found := [other for other in self.files.get(key, ()) if not same_file(other, file)]:
                return found
        return []

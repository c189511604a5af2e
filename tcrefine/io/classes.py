"""Numbers for the names of classes, which agree across a folder."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import count
from pathlib import Path

from tcrefine.io.listings import Listing, Stamp, listing, stamp
from tcrefine.io.values.labels import IGNORE

Claim = tuple[str, int | None]  # a class's name, and the number that a file gives it

UNCLASSIFIED, IGNORED = "unclassified", "__ignore__"
# As labelme and QuPath spell them.
_RESERVED = {
    **dict.fromkeys(("background", "_background_", "__background__"), 0),
    **dict.fromkeys((IGNORED, "ignore*"), IGNORE),
}
_NUMBER, _COLOUR = re.compile(r"[1-9][0-9]{0,8}"), re.compile(r"#(?!0{6})[0-9a-fA-F]{6}")


def class_name(given: object) -> str:
    """One spelling for names that look the same, with nothing that a terminal would obey."""
    name = unicodedata.normalize("NFC", "" if given is None else str(given))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", name).split()) or UNCLASSIFIED


def are_colours(names: Iterable[str]) -> bool:
    return {bool(_COLOUR.fullmatch(name)) for name in names} == {True}


def spelt(name: str) -> int | None:
    if _COLOUR.fullmatch(name):
        return int(name[1:], 16)
    return int(name) if _NUMBER.fullmatch(name) else _RESERVED.get(name.lower())


def numbered(claims: Iterable[Claim], fixed: dict[str, int] | None = None) -> dict[str, int]:
    """A name that spells a number has it. Others keep theirs if it is free, or take the lowest."""
    claims = set(claims)
    numbers = {name: number for name, _ in claims if (number := spelt(name)) is not None}
    numbers |= fixed or {}
    taken = set(numbers.values())
    for number, name in sorted((n, name) for name, n in claims if n and 0 < n < 2**31):
        if name not in numbers and number not in taken:
            numbers[name] = number
            taken.add(number)
    free = (number for number in count(1) if number not in taken)
    return numbers | dict(zip(sorted({c[0] for c in claims} - {*numbers}), free, strict=False))


def names_of(numbers: dict[str, int]) -> dict[int, str]:
    return {n: name for n, name in sorted((n, name) for name, n in numbers.items()) if n > 0}


@lru_cache(8)
def _folder(
    files: Listing, endings: tuple[str, ...], claims: Callable[[Path], Iterable[Claim]]
) -> tuple[dict[Path, Stamp], dict[str, int]]:
    stamps, found = dict[Path, Stamp](), set[Claim]()
    for path in (path for path in files.paths if path.name.lower().endswith(endings)):
        with suppress(Exception):  # a damaged file is named when it is itself read
            stamps[path] = stamp(path)
            found.update(claims(path))
    return stamps, numbered(found)


def folder_numbers(
    path: Path, endings: tuple[str, ...], claims: Callable[[Path], Iterable[Claim]]
) -> dict[str, int]:
    """The numbers of the classes in this file and in those beside it with one of these endings."""
    key = listing(path.parent), endings, claims
    if _folder(*key)[0].get(path) != stamp(path):
        _folder.cache_clear()
    return numbered(claims(path), _folder(*key)[1])

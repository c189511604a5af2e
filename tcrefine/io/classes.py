"""Numbers for the names of classes, which agree across a folder."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import count
from pathlib import Path

from tcrefine.io.values.labels import IGNORE

Claim = tuple[str, int | None]  # a class's name, and the number that a file gives it
Stamp = tuple[int, int, int]

UNCLASSIFIED = "unclassified"
# As labelme and QuPath spell them.
_RESERVED = {
    **dict.fromkeys(("background", "_background_", "__background__"), 0),
    **dict.fromkeys(("__ignore__", "ignore*"), IGNORE),
}
_NUMBER, _COLOUR = re.compile(r"[1-9][0-9]{0,8}"), re.compile(r"#(?!0{6})[0-9a-fA-F]{6}")


def stamp(path: Path) -> Stamp:
    """Changes when the file does."""
    status = path.stat()
    return status.st_mtime_ns, status.st_size, status.st_ino


def class_name(given: object) -> str:
    """One spelling for names that look the same, with nothing that a terminal would obey."""
    name = unicodedata.normalize("NFC", "" if given is None else str(given))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", name).split()) or UNCLASSIFIED


def are_colours(names: Iterable[str]) -> bool:
    return {bool(_COLOUR.fullmatch(name)) for name in names} == {True}


def _spelt(name: str) -> int | None:
    if _COLOUR.fullmatch(name):
        return int(name[1:], 16)
    return int(name) if _NUMBER.fullmatch(name) else _RESERVED.get(name.lower())


def numbered(claims: Iterable[Claim]) -> dict[str, int]:
    """A name that spells a number has it. Others keep theirs if it is free, or take the lowest."""
    claims = set(claims)
    numbers = {name: number for name, _ in claims if (number := _spelt(name)) is not None}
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
    folder: Path, names: tuple[str, ...], claims: Callable[[Path], Iterable[Claim]]
) -> tuple[dict[str, Stamp], dict[str, int]]:
    stamps: dict[str, Stamp] = {}
    found: set[Claim] = set()
    for name in names:
        with suppress(Exception):  # a damaged file is named when it is itself read
            stamps[name] = stamp(folder / name)
            found.update(claims(folder / name))
    return stamps, numbered(found)


def folder_numbers(
    path: Path, endings: tuple[str, ...], claims: Callable[[Path], Iterable[Claim]]
) -> dict[str, int]:
    """The numbers of the classes in this file and in those beside it with one of these endings."""
    names = {n for n in os.listdir(path.parent) if n[0] != "." and n.lower().endswith(endings)}
    key = path.parent.resolve(), tuple(sorted({path.name, *names})), claims
    if _folder(*key)[0].get(path.name) != stamp(path):
        _folder.cache_clear()
    return _folder(*key)[1]

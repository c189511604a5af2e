"""What made each result, and which files belong to it. Receipts lie hidden beside the masks."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from tcrefine._files import write_text

STORE = ".tcrefine"
MASK = "mask"  # the kind of the main output
_ENDING = ".receipt"

Kinds = Mapping[str, Any]  # kinds of output, each with the setting that shapes it


class Origin(NamedTuple):
    """What a result depends on. It names no path."""

    input: str  # a hash of the input's files
    model: str  # the command, and a hash of its checkpoint
    options: str  # JSON

    def change_from(self, earlier: "Origin") -> str:
        words = ("from another input", "by another model", "with other options")
        return " and ".join(w for w, a, b in zip(words, self, earlier, strict=True) if a != b)


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@lru_cache(4)  # one COCO file may label every image
def _cached_sha256(path: Path, _stamp: tuple[int, ...]) -> str:
    return sha256(path)


def fingerprint(files: Iterable[Path]) -> str:
    """A hash of their bytes, so that a copy or a move changes nothing. No file is decoded."""
    whole = hashlib.sha256()
    for file in files:
        if not file.is_file():
            raise FileNotFoundError(f"{file} is not a file. Check the path.")
        about = file.stat()
        stamp = about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
        whole.update(_cached_sha256(file, stamp).encode())
    return whole.hexdigest()


def stored_json(path: Path) -> Any:
    """A file of the hidden store, or None if it is missing or damaged."""
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())


@dataclass(frozen=True)
class Receipt:
    """One result's record.

    Attributes:
        mask: The path of its main output.
        origin: None if nothing records it, as in a folder of format 1.
        kinds: What was written for it.
        files: For each of those kinds, its files' hashes by their paths from the mask's folder.
    """

    mask: Path
    origin: Origin | None = None
    kinds: dict[str, Any] = field(default_factory=dict)
    files: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, mask: Path) -> Self | None:
        with suppress(KeyError, TypeError):
            content = stored_json(mask.parent / STORE / (mask.name + _ENDING))
            return cls(mask, Origin(*content["origin"]), content["kinds"], content["files"])
        return None

    def save(self) -> None:
        content = asdict(self) | {"mask": self.mask.name, "format": 2}
        write_text(self._path, json.dumps(content), overwrite=True)

    def forget(self) -> None:
        self._path.unlink(missing_ok=True)

    @property
    def _path(self) -> Path:
        return self.mask.parent / STORE / (self.mask.name + _ENDING)

    def paths(self, kind: str) -> dict[Path, str]:
        """A receipt may come from anywhere, so it reaches only its own folder and the store."""
        folder = self.mask.parent
        paths = {folder / name: seal for name, seal in self.files.get(kind, {}).items()}
        return {
            path: seal for path, seal in paths.items() if path.parent in (folder, folder / STORE)
        }

    def has(self, kind: str, setting: Any) -> bool:
        written = kind in self.kinds and self.kinds[kind] == setting
        return written and all(path.exists() for path in self.paths(kind))

    def changed(self, kind: str) -> list[Path]:
        """The files of this kind that somebody else has saved since."""
        paths = self.paths(kind).items()
        return [
            p for p, seal in paths if p.parent.name != STORE and p.exists() and sha256(p) != seal
        ]

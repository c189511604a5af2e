"""What a folder holds, listed once for as long as it stays the same."""

import os
import time
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

Stamp = tuple[int, ...]
_TICK = 0.012  # seconds; two changes within one may get the same time


def stamp(path: Path) -> Stamp:
    """Changes when the file does."""
    status = path.stat()
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


@dataclass(frozen=True)
class Listing:
    """As the key of a cache, it costs the same however many files there are."""

    source: Path
    changed: Stamp
    paths: tuple[Path, ...] = field(compare=False)


@lru_cache(64)
def _listing(path: Path, changed: Stamp) -> Listing:
    if not path.is_dir():
        return Listing(path, changed, (path,))
    if abs(time.time() - changed[0] / 1e9) < _TICK:
        time.sleep(_TICK)
    return Listing(path, changed, tuple(path / n for n in sorted(os.listdir(path)) if n[0] != "."))


def listing(path: Path) -> Listing:
    """A folder's entries, without hidden ones. A file lists itself."""
    return _listing(path, stamp(path))

"""What the commands tell the user: one line for each error or note."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from tcrefine._console import say

_NO_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
_EXPECTED = (ImportError, OSError, TypeError, ValueError)
_FOLDERS = re.compile(r"""(?<![^\s'"(])(?:[A-Za-z]:)?(?:[/\\]+[^/\\\s]+)+[/\\]+""")


def printable(text: str) -> str:
    """A file's name may hold line breaks, or a terminal's own commands."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def tell(kind: str, message: str) -> None:
    say(f"tcrefine: {kind}: {printable(message)}")


def _is_out_of_memory(error: Exception) -> bool:
    """torch raises a RuntimeError for it."""
    worded = isinstance(error, RuntimeError) and any(w in str(error).lower() for w in _NO_MEMORY)
    return worded or isinstance(error, MemoryError)


def is_expected(error: Exception) -> bool:
    """Whether its cause is the input or the machine, so that a traceback would help nobody."""
    return isinstance(error, _EXPECTED) or _is_out_of_memory(error)


def cause_of(error: Exception) -> str:
    """One line, which is never empty."""
    if _is_out_of_memory(error):
        return "ran out of memory. Crop or shrink the input, or free some memory."
    text = " ".join(line.strip() for line in str(error).split("\n")).strip()
    return text if text and is_expected(error) else f"{type(error).__name__} {text}".strip()


def without_folders(message: str, paths: Iterable[Path]) -> str:
    """The message with files' bare names, since a folder's name may identify a patient.

    The folders above `paths` are found whatever their names, and others if they hold no space.
    """
    above = {str(p) for path in paths for form in (path, path.resolve()) for p in form.parents}
    for folder in sorted(above, key=len, reverse=True):
        if Path(folder).name:
            message = re.sub(rf"""(?<![^\s'"(]){re.escape(folder + os.sep)}""", "", message)
    return _FOLDERS.sub("", message)

"""Writing files whole or not at all."""

import errno
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL = re.compile(r"\.tcrefine-(\d{1,9})-[0-9a-f]{12}(\..*)?", re.DOTALL)
_NO_ROOM = {
    errno.ENOSPC: "the disk is full (no space left). Free some, or write elsewhere",
    errno.EDQUOT: "the disk quota is used up. Free some space, or write elsewhere",
    errno.EFBIG: "the file is too large for the limit on file size. Raise it, or write elsewhere",
}
_FULL = 2**16  # bytes free
_open: set[str] = set()  # the partial files that this process is writing


def _no_room(error: BaseException | None, partial: Path) -> int | None:
    """The code of a full disk or a size limit, which torch and others hide in their own errors."""
    while error is not None:
        for code in _NO_ROOM:
            if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
                return code
        error = error.__cause__ or error.__context__
    with suppress(OSError):
        written = partial.stat().st_size
        if sys.platform != "win32":
            import resource

            if 0 < resource.getrlimit(resource.RLIMIT_FSIZE)[0] <= written:
                return errno.EFBIG
        if shutil.disk_usage(partial.parent).free < _FULL:
            return errno.ENOSPC
    return None


@contextmanager
def atomic(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden file to write, with the same extension; it becomes `path` on success."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    ending = "".join(path.suffixes[-2:])[-16:]
    ending = ending[ending.index(".") :] if "." in ending else ""
    partial = path.with_name(f".tcrefine-{os.getpid()}-{uuid.uuid4().hex[:12]}{ending}")
    _open.add(partial.name)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    except Exception as error:
        if (code := _no_room(error, partial)) is None:
            raise
        named = OSError(f"Cannot write {path}: {_NO_ROOM[code]}.")
        named.errno = code
        raise named from None
    finally:
        _open.discard(partial.name)
        with suppress(FileNotFoundError, NotADirectoryError):
            partial.unlink()


def _in_use(name: str, process: int) -> bool:
    if process == os.getpid():  # in a container, each run may have the same number
        return name in _open
    if sys.platform == "win32":  # there, a file that is being written cannot be removed
        return False
    try:
        os.kill(process, 0)  # no signal is sent
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def clear_partials(folder: Path) -> None:
    """Remove what `atomic` left in a folder when its process was killed."""
    for path in folder.glob(".tcrefine-*"):
        if (match := _PARTIAL.fullmatch(path.name)) and not _in_use(path.name, int(match[1])):
            with suppress(OSError):
                path.unlink()


def write_text(path: Path, text: str, *, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")

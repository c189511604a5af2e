import errno
import os
import subprocess
import sys

import pytest

from tcrefine._files import atomic, clear_partials

_WRITER = """
import os, resource, sys
from pathlib import Path
from tcrefine._files import atomic
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
with atomic(Path(sys.argv[1]), overwrite=True) as partial:
    try:
        partial.write_bytes(bytes(int(sys.argv[2])))
    except OSError:
        pass
    else:
        os._exit(9)
    raise RuntimeError("a library hides the cause")
"""


def written(path, size):
    command = [sys.executable, "-c", _WRITER, path, str(size)]
    return subprocess.run(command, capture_output=True, text=True, check=False).stderr


@pytest.mark.parametrize(
    "error",
    [OSError(errno.ENOSPC, "full"), RuntimeError(f"I/O error: {os.strerror(errno.ENOSPC)}")],
)
def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path, error):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError, match=r"a\.txt: the disk is full"), atomic(path, overwrite=True):
        raise error
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_size_limit_is_named(tmp_path):
    assert "a.ckpt: the file is too large" in written(tmp_path / "a.ckpt", 5000).splitlines()[-1]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_only_what_a_dead_process_left_is_cleared(tmp_path):
    written(tmp_path / "a.ckpt", 10)
    assert len(list(tmp_path.iterdir())) == 1
    others = {tmp_path / name for name in (".notes.ckpt", ".tcrefine-notes", ".0123456789ab.png")}
    for path in others:
        path.touch()
    with atomic(tmp_path / "b.ckpt", overwrite=False) as partial:
        partial.touch()
        clear_partials(tmp_path)
        assert set(tmp_path.iterdir()) == {*others, partial}

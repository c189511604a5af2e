import subprocess
import sys

import pytest

from tcrefine._files import atomic, clear_partials

_KILLED = """
import os, sys
from pathlib import Path
from tcrefine._files import atomic
with atomic(Path(sys.argv[1]), overwrite=True) as partial:
    partial.write_text("half")
    os._exit(9)
"""


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, error):
    (path := tmp_path / "a.txt").write_text("old")

    def write():
        with atomic(path, overwrite=True) as partial:
            partial.write_text("half")
            raise error

    with pytest.raises(error):
        write()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_only_what_a_killed_process_left_is_cleared(tmp_path):
    kept = {tmp_path / name for name in ("a.ckpt", ".notes.ckpt", ".tcrefine-notes")}
    for path in kept:
        path.write_text("old")
    subprocess.run([sys.executable, "-c", _KILLED, tmp_path / "a.ckpt"], check=False)
    assert len(list(tmp_path.iterdir())) == 4
    clear_partials(tmp_path)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(kept, "old")

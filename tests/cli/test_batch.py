import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tcrefine.cli.batch import Task, run_batch
from tcrefine.cli.outputs import save_text


def batch(out, write, names=("a", "b")):
    def plan(file):
        return Task(file.name, ".csv", Path, [], lambda: {"": write})

    return run_batch([Path(name) for name in names], plan, out=out, overwrite=False)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "ran out of memory"),
        (RuntimeError("[enforce fail]\nDefaultCPUAllocator: can't allocate memory"), "ran out"),
        (ValueError(" \n"), "ValueError"),
        (KeyError(3), "KeyError 3"),
        (OSError("two\nlines"), "two lines"),
    ],
)
def test_any_failure_gets_one_line_with_a_cause_and_the_rest_go_on(tmp_path, capsys, error, cause):
    def write(path):
        if path.stem != "b":
            raise error
        save_text(path, "x")

    assert batch(tmp_path, write, ["a\r\x1b[2J", "b"]) == 1
    assert f"tcrefine: error: a\\r\\x1b[2J: {cause}" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["b.csv"]


def test_a_full_disk_is_named_and_nothing_is_called_done(tmp_path, capsys, monkeypatch):
    def half(path, *_, **__):
        path.write_bytes(b"x")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_text", half)
    assert batch(tmp_path, lambda path: save_text(path, "xy")) == 1
    said = capsys.readouterr().err
    assert ("disk is full" in said, "done" in said, os.listdir(tmp_path)) == (True, False, [])


def test_what_a_killed_run_left_is_cleared_and_nothing_else(tmp_path):
    script = (
        "import os, pathlib, sys, tcrefine._files as f\n"
        "with f.atomic(pathlib.Path(sys.argv[1], 'a.csv'), overwrite=False) as p:\n"
        "    p.touch(), os._exit(0)"
    )
    subprocess.check_call(
        [sys.executable, "-c", script, tmp_path], env={"PYTHONPATH": ":".join(sys.path)}
    )
    (tmp_path / ".mine").touch()
    assert len(os.listdir(tmp_path)) == 2
    assert batch(tmp_path, lambda path: save_text(path, "x")) == 0
    assert sorted(os.listdir(tmp_path)) == [".mine", "a.csv", "b.csv"]

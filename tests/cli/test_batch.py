import errno
import os
from pathlib import Path

import pytest

from tcrefine.cli.batch import Command, Job, Work, run_batch
from tcrefine.cli.messages import without_folders


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def batch(write, names=("a", "b"), overwrite=False):
    """Each input gives a table and a note."""

    def render(kind, _, mask):
        return {mask if kind == "mask" else mask.with_suffix(".txt"): write}

    for name in names:
        Path(name).touch()
    command = Command(
        "test", {}, lambda f: Job(f.name, [f]), lambda *_: Work(".csv", render), {"note": None}
    )
    return run_batch([*map(Path, names)], command, out=Path("out"), overwrite=overwrite)


def written():
    return {path.name: path.read_text() for path in Path("out").glob("[!.]*")}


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
def test_any_failure_gets_one_line_with_a_cause_and_the_rest_go_on(capsys, error, cause):
    def write(path):
        if path.stem != "b":
            raise error
        path.write_text("x")

    assert batch(write, ["a\r\x1b[2J", "b"]) == 1
    assert f"tcrefine: error: a\\r\\x1b[2J: {cause}" in capsys.readouterr().err
    assert written() == {"b.csv": "x", "b.txt": "x"}


@pytest.mark.parametrize("failing", [".csv", ".txt"])
def test_a_full_disk_is_named_and_leaves_all_the_old_files(capsys, failing):
    def half(path):
        path.write_text("new")
        if path.suffix == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert batch(lambda path: path.write_text("old")) == 0
    capsys.readouterr()
    assert batch(half, overwrite=True) == 1
    said = capsys.readouterr().err
    assert (os.strerror(errno.ENOSPC) in said, "done" in said) == (True, False)
    assert [*written().values()] == ["old"] * 4


@pytest.mark.parametrize("moves", range(3))
def test_a_run_that_is_stopped_while_it_replaces_files_mixes_none(monkeypatch, moves):
    assert batch(lambda path: path.write_text("old"), ["a"]) == 0
    left, replace = iter(range(moves)), os.replace

    def stopping(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", stopping)
        with pytest.raises(KeyboardInterrupt):
            batch(lambda path: path.write_text("new"), ["a"], overwrite=True)
    assert len({*written().values()}) < 2
    assert batch(lambda path: path.write_text("new"), ["a"]) == 0
    assert written() == {"a.csv": "new", "a.txt": "new"}


def test_two_runs_do_not_share_a_folder():
    def write(path):
        with pytest.raises(FileExistsError, match="Another run"):
            batch(lambda path: path.write_text("second"))
        path.write_text("first")

    assert batch(write) == 0
    assert [*written().values()] == ["first"] * 4


@pytest.mark.parametrize(
    ("message", "bare"),
    [
        ("Cannot read /data/Ann Lee/1.png: no.", "Cannot read 1.png: no."),
        ("[Errno 13] Denied: '/home/ann/.cache/x.bin'", "[Errno 13] Denied: 'x.bin'"),
        (r"No C:\scans\ann\1.dcm here", "No 1.dcm here"),
        ("Give images/ and/or 1/2 of 3 / 4.", "Give images/ and/or 1/2 of 3 / 4."),
    ],
)
def test_a_stored_message_names_no_folder(message, bare):
    assert without_folders(message, [Path("/data/Ann Lee/1.png")]) == bare

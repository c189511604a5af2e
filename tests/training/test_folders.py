"""A run's folder: nothing in it is lost, mixed, or called finished before it is."""

import json
import lzma
import shutil
from pathlib import Path

import pytest

from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.training import SegmenterModule
from tcrefine.training.folders import locked

RELEASED = Path(__file__).parents[1] / "stored/run-1"


@pytest.fixture
def train(folder, small_start):
    folder()
    line = f"train data -o run --objective network --from {small_start} --trainer.precision 32"
    return lambda more="--steps 2": main(f"{line} {more}".split())


@pytest.fixture
def steps(monkeypatch):
    step, taken = SegmenterModule.training_step, []
    monkeypatch.setattr(
        SegmenterModule, "training_step", lambda self, *b: taken.append(1) or step(self, *b)
    )
    return taken


def test_a_busy_folder_is_refused(train, capsys):
    with locked(Path("run")):
        assert train() == 2
    assert "Another run is using run" in capsys.readouterr().err
    assert not Path("run/run.json").exists()


@pytest.mark.parametrize("name", ["model.safetensors", "untuned.safetensors", "last.ckpt"])
def test_a_cut_off_file_is_named_and_never_called_finished(train, capsys, name):
    assert train() == 0
    start = Path("run/model.safetensors").read_bytes()[:5000]
    Path("run/model.safetensors").unlink()
    Path("run", name).write_bytes(start)
    assert train() == 2
    said = capsys.readouterr()
    assert f"{name} is cut off" in said.err
    assert "finished" not in said.out


def test_a_trial_run_finishes_nothing_and_slurm_is_left_alone(train, steps, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert train("--steps 3 --trainer.fast_dev_run true") == 0
    assert (len(steps), Path("run").exists()) == (1, False)
    assert train("--steps 3") == 0
    assert (len(steps), Path("run/model.safetensors").exists()) == (4, True)


def test_an_epoch_is_a_pass_over_the_files_and_another_limit_is_another_run(train, steps):
    assert train("--labels 3 --trainer.max_epochs 2") == 0
    assert len(steps) == 2
    assert train("--labels 3 --trainer.max_epochs 3") == 2


@pytest.mark.parametrize("name", [None, "untuned.safetensors", "model.safetensors"])
def test_a_folder_of_the_first_format_goes_on_with_its_own_split(folder, name, steps):
    """It was begun with --steps 3 --from model.safetensors; that file stands for its stages too."""
    folder()
    start = Path("model.safetensors")  # its encoder is mostly zeros, so that it packs small
    start.write_bytes(lzma.decompress((RELEASED / "model.safetensors.xz").read_bytes()))
    shutil.copytree(RELEASED, "run", ignore=shutil.ignore_patterns("*.xz"))
    shutil.copyfile(start, f"run/{name or 'other.safetensors'}")
    line = f"train data -o run --from {start} --trainer.precision 32 --steps"
    assert main([*line.split(), "4"]) == 2
    assert main([*line.split(), "3"]) == 0
    assert len(steps) == (0 if name else 3)
    for record in ("run.json", "split.json"):
        assert json.loads(Path("run", record).read_text()) == json.loads(
            (RELEASED / record).read_text()
        )
    assert (
        TCSegmenter.load("run/model.safetensors").preparation == TCSegmenter.load(start).preparation
    )

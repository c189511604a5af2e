"""A run's folder: nothing in it is lost, mixed, or called finished before it is."""

import copy
import shutil
from pathlib import Path

import pytest
import torch

from tcrefine import TCSegmenter, ablate
from tcrefine.cli import main
from tcrefine.training import SegmenterModule
from tcrefine.training.folders import locked
from tests.drawn import three_layers


@pytest.fixture
def train(folder, small_start):
    folder(val=2)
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


def test_another_mean_or_other_code_is_another_start(folder):
    def ablated(network, **settings):
        model = TCSegmenter(network=network, feature_layer="3", **settings)
        return ablate("data", "run", segmenter=model, steps=1, size=32, seeds=1)

    folder()
    first = ablated(network := three_layers())
    assert ablated(copy.deepcopy(network)).scores == first.scores
    with pytest.raises(FileExistsError, match="start_settings"):
        ablated(network, mean=[0.5] * 3)
    network[1] = torch.nn.Tanh()
    with pytest.raises(FileExistsError, match="start_outputs"):
        ablated(network)


def test_a_finished_run_can_be_made_self_contained(folder, tiny_encoders, tmp_path):
    encoder = shutil.copytree(tiny_encoders[0], tmp_path / "dino")
    line = f"train {folder(3)} -o run --steps 1 --size 32 --objective network --encoder {encoder}"
    assert main(line.split()) == main([*line.split(), "--self-contained"]) == 0
    shutil.rmtree(encoder)
    assert TCSegmenter.load("run/model.safetensors").backbone.frozen

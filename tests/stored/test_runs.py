"""Run folders of formats 1 and 2. The model that each was begun from stands for its stages."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from tcrefine import TCSegmenter, ablate
from tcrefine.cli import main
from tcrefine.training import SegmenterModule
from tests.stored.cases import HERE, data_of_run_2, start_of_the_runs


@pytest.fixture
def steps(monkeypatch):
    step, taken = SegmenterModule.training_step, []
    monkeypatch.setattr(
        SegmenterModule, "training_step", lambda self, *b: taken.append(1) or step(self, *b)
    )
    return taken


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("stage", ["other", "untuned", "model"])
@pytest.mark.parametrize("stored", ["run-1", "run-2/train", "run-2/scans"])
def test_a_run_goes_on_with_its_own_split_and_is_migrated_once(folder, stored, stage, steps):
    folder() if stored == "run-1" else data_of_run_2(scans="scans" in stored)
    start, before = start_of_the_runs(), read(HERE / stored / "run.json")
    shutil.copytree(HERE / stored, "run", ignore=shutil.ignore_patterns("*.xz"))
    shutil.copyfile(start, f"run/{stage}.safetensors")
    line = f"train data -o run --from {start} --trainer.precision 32 --steps".split()
    assert main([*line, "4"]) == 2
    assert read("run/run.json") == before
    assert main([*line, "3"]) == 0
    after = read("run/run.json")
    assert after["format"] == 3
    assert (main([*line, "3"]), main([*line, "4"]), read("run/run.json")) == (0, 2, after)
    assert len(steps) == (3 if stage == "other" else 0)
    assert read("run/split.json") == read(HERE / stored / "split.json")
    preparation = TCSegmenter.load("run/model.safetensors").preparation
    assert preparation.axis == 2
    if stage == "model":
        assert read("run/tuning.json")["options"] == read(HERE / stored / "tuning.json")["options"]
        assert (
            read("run/tuning.json")["tidy"]["threshold"]
            == read(HERE / stored / "tuning.json")["tidy"][1]
        )
    if stored == "run-1":
        assert preparation == TCSegmenter.load(start).preparation


def test_an_ablation_gives_its_scores_again_with_no_training(tmp_path, monkeypatch, steps):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tcrefine.ablation.arms.has_crf", lambda: False)
    data_of_run_2(scans=False)
    shutil.copytree(HERE / "run-2/ablate", "run")
    for arm in ("plain", "matched", "curve"):
        shutil.copyfile(start_of_the_runs(), f"run/seed-0/{arm}/model.safetensors")
    Path("run/tuned-crf.json").write_text("[7, 3, 10, 13, 2]")  # as format 1 kept it
    summary = ablate("data", "run", segmenter="model.safetensors", steps=3, seeds=1).summary
    with (HERE / "run-2/ablate/summary.csv").open() as table:
        expected = {row["method"]: float(row["dice"]) for row in csv.DictReader(table)}
    assert {row["method"]: row["dice"] for row in summary} == pytest.approx(expected, abs=1e-5)
    assert not steps
    assert read("run/seed-0/tuned-crf.json")[0] == 7


def test_a_run_that_had_unlabelled_images_opens_without_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data_of_run_2(scans=False)
    shutil.copytree(HERE / "run-2/train", "run", ignore=shutil.ignore_patterns("*.xz"))
    Path("run/run.json").write_text(json.dumps(read("run/run.json") | {"unlabelled": "0a1b"}))
    shutil.copyfile(start := start_of_the_runs(), "run/model.safetensors")
    assert main(f"train data -o run --from {start} --trainer.precision 32 --steps 3".split()) == 0
    assert "already finished" in capsys.readouterr().out

import json
import os
import subprocess
import sys
from pathlib import Path

import lightning as L
import nibabel
import numpy as np
import pytest
import torch
from PIL import Image

from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.cli import main
from tcrefine.data.inventory import take_inventory
from tcrefine.data.plan import Overrides, make_plan
from tcrefine.metrics import dice, instance_scores
from tcrefine.training import SegmenterModule
from tcrefine.training.models import new_segmenter, start_of
from tcrefine.training.samples import Encoded
from tests.data.files import cells, shown, spot, spots, write
from tests.drawn import disc

QUICK = "--size 32 --trainer.accelerator cpu --trainer.precision 32"


def train(line):
    return main(f"train data {line} {QUICK}".split())


@pytest.mark.parametrize("values", [(0, 128, 255), [(0, 0, 0), (255, 0, 0), (0, 0, 200)]])
def test_a_folder_gives_a_model_that_writes_its_own_labels(folder, capsys, values, small_start):
    folder(count=10, values=values, val=4)
    assert train(f"-o run --steps 150 --from {small_start}") == 0
    split, tuning = (json.loads(Path(f"run/{n}.json").read_text()) for n in ("split", "tuning"))
    assert f"{len(split['train'])} train, {len(split['val'])} val" in capsys.readouterr().out
    assert len({*split["train"], *split["val"]}) == 10
    options = TCSegmenter.load("run/model.safetensors").refiner.options
    assert {name: getattr(options, name) for name in tuning["options"]} == tuning["options"]

    image, model = Path("data", split["val"][0]), "--checkpoint run/model.safetensors"
    assert main(f"segment {image} {model} -o found.png".split()) == 0
    found, truth = (
        np.array(Image.open(p)) for p in ("found.png", f"data/val/masks/{image.stem}_mask.png")
    )
    assert (found == truth).mean() > 0.95
    assert main(f"evaluate data/train/images data/train/masks {model}".split()) == 0
    assert float(capsys.readouterr().out.split("Dice")[1].split()[0]) > 0.85


def test_a_killed_run_ends_as_an_unbroken_one_and_is_never_replaced(
    folder, monkeypatch, capsys, small_start
):
    folder(count=4)
    step, steps = SegmenterModule.training_step, []

    def mortal(self, *batch):
        steps.append(self.global_step)
        if len(steps) in (4, 10):  # in the second of three folds, and in the stored model
            raise SystemExit
        return step(self, *batch)

    monkeypatch.setattr(SegmenterModule, "training_step", mortal)
    line = f"--steps 4 --from {small_start}"
    for _ in range(2):
        with pytest.raises(SystemExit):
            train(f"-o run {line}")
    assert train(f"-o run {line}") == train(f"-o run {line}") == 0
    assert steps == [0, 1, 0, 1, 1, 0, 1, 0, 1, 2, 2, 3]
    assert train(f"-o whole {line}") == 0
    ours, theirs = (
        TCSegmenter.load(f"{n}/model.safetensors").parameters() for n in ("run", "whole")
    )
    assert all(map(torch.equal, ours, theirs))

    assert train(f"-o run {line} --seed 1") == 2
    assert "differs in: seed" in capsys.readouterr().err
    Path("run/run.json").unlink()
    assert train(f"-o run {line}") == 2


def test_thick_sagittal_scans_are_learned_and_segmented(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for n, name in enumerate("abcd"):
        labels = np.uint8([disc((30, 40), 18 + n, 15, r) for r in (0, 7, 10, 8)])
        for part, values in (("images", labels * np.int16(900) + 50), ("masks", labels)):
            place = Path("data", "val" if name == "d" else "train", part)
            place.mkdir(parents=True, exist_ok=True)
            scan = nibabel.Nifti1Image(values, np.diag([-6, 1, -1.25, 1]))
            scan.to_filename(place / f"{name}.nii")
    network = "--encoder tu-test_resnet --no-pretrained --size 64"
    assert train(f"-o run --steps 150 --objective network {network}") == 0
    split = json.loads(Path("run/split.json").read_text())
    assert split["train"] == [f"train/images/{name}.nii" for name in "abc"]
    model, image = TCSegmenter.load("run/model.safetensors"), Path("data", split["val"][0])
    assert (model.preparation.spacing, model.predict(image).slice_axis) == (1, 0)
    assert main(f"segment {image} --checkpoint run/model.safetensors -o found.nii".split()) == 0
    found, truth = (nibabel.load(p).get_fdata() for p in ("found.nii", "data/val/masks/d.nii"))
    assert dice(found > 0, truth > 0) > 0.85
    scores = json.loads(Path("run/tuning.json").read_text())["scores"]
    assert scores["curve"][0] > scores["tidied"][0] - 0.02


def test_fine_tuning_keeps_every_weight_that_fits(folder):
    data = take_inventory(folder(values=(0, 1, 2)))
    start = TCSegmenter.load("photo")
    plan = make_plan(data, Overrides(), start_of(start))
    old, new = start.state_dict(), new_segmenter(plan, start).state_dict()
    changed = {name for name in old.keys() & new.keys() if not torch.equal(old[name], new[name])}
    assert changed == {"backbone.segmentation_head.0.weight", "backbone.segmentation_head.0.bias"}
    assert any(name.startswith("refiner.correction") for name in new)


@pytest.mark.parametrize("seed", range(3))
def test_the_plain_objective_gives_the_tidied_network(folder, small_start, seed):
    folder(count=12, val=8)
    assert train(f"-o run --steps 60 --seed {seed} --objective network --from {small_start}") == 0
    scores = json.loads(Path("run/tuning.json").read_text())["scores"]
    assert scores["curve"][0] == pytest.approx(scores["tidied"][0], abs=0.01)
    assert scores["tidied"][0] - 0.01 > scores["network"][0]
    assert sum(scores["tidied"]) > sum(scores["network"])  # Dice plus F, which tuning raises
    assert not TCSegmenter.load("run/model.safetensors").refiner.score.out.weight.any()


def test_a_failed_download_names_the_way_on(folder, monkeypatch, capsys):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("timm.models._builder.load_pretrained", offline)
    monkeypatch.setattr("tcrefine.networks.hub._download", offline)
    folder()
    for encoder in ("", "--encoder tu-resnet18"):
        assert train(f"-o run --steps 1 {encoder}") == 2
        assert "--no-pretrained" in capsys.readouterr().err
    assert train("-o run --steps 1 --no-pretrained") == 0


def test_a_misspelt_trainer_setting_is_named(folder, capsys):
    folder()
    assert train("-o run --trainer.devcies 2") == 2
    assert "devcies" in capsys.readouterr().err


class Witness(L.Callback):
    """Writes down what its process saw, and the weights that it ended with."""

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        weights = [p.detach() for p in module.segmenter.backbone.parameters()]
        torch.save([batch["image"], weights], f"rank-{trainer.global_rank}.pt")


def test_two_processes_give_one_model(folder, small_start):
    folder(count=4)
    line = f"train data -o run --steps 2 --from {small_start} {QUICK}"
    line += " --trainer.devices 2 --trainer.strategy ddp"
    line += " --trainer.callbacks+ tests.training.test_train.Witness"
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-m", "tcrefine", *line.split()],
        env=environment,
        timeout=400,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Plan") == done.stdout.count("Next:") == 1
    (first_views, first), (second_views, second) = (torch.load(f"rank-{n}.pt") for n in (0, 1))
    assert not torch.equal(first_views, second_views)
    assert all(map(torch.equal, first, second))
    saved, start = (
        [*TCSegmenter.load(path).backbone.parameters()]
        for path in ("run/model.safetensors", small_start)
    )
    assert all(
        torch.equal(ours, theirs.half().float()) for ours, theirs in zip(saved, first, strict=True)
    )
    assert not all(map(torch.equal, saved, start))


def test_frozen_encoders_see_each_view_once_in_all_folds(tmp_path, monkeypatch, tiny_encoders):
    monkeypatch.chdir(tmp_path)
    write("data", spots(6))
    compute, seen = Encoded._compute, []
    monkeypatch.setattr(Encoded, "_compute", lambda self, n: seen.append(n) or compute(self, n))
    monkeypatch.setattr("tcrefine.data.plan._VIEWS", lambda _: 16)
    assert train(f"-o run --steps 40 --encoder {tiny_encoders[0]}+{tiny_encoders[1]}") == 0
    assert sorted(seen) == [*range(16)]  # of 352 that the steps drew
    assert not Path("run/encoded").exists()
    model = TCSegmenter.load("run/model.safetensors")
    assert dice(model.predict(shown(spot(40))).mask, spot(40)) > 0.9


def test_instances_and_the_last_of_nine_channels_are_learned(tmp_path, monkeypatch, tiny_encoders):
    monkeypatch.chdir(tmp_path)
    write("data/train", map(cells, range(10)))
    write("data/val", map(cells, range(10, 16)))
    monkeypatch.setattr("tcrefine.data.plan._VIEWS", lambda _: 48)
    line = f"train data -o run --instances --steps 240 --size 64 --encoder {tiny_encoders[1]}"
    assert main(line.split()) == 0
    model = TCSegmenter.load("run/model.safetensors")
    scores = [
        instance_scores(model.predict(image).mask, labels)
        for image, labels in map(cells, (50, 51, 52))
    ]
    assert [(found.matches, found.false_finds) for found in scores] == [(2, 0)] * 3


def test_the_matched_control_is_a_model_whose_score_corrects_its_logits(folder, small_start):
    folder()
    assert train(f"-o run --steps 5 --objective matched --from {small_start}") == 0
    out = TCSegmenter.load("run/model.safetensors")(torch.rand(1, 3, 32, 32))
    assert (out.logits - out.network_logits).abs().max() > 0.01
    assert main(["segment", "data/images", "--checkpoint=run/model.safetensors", "-o", "out"]) == 0


def test_the_colour_head_is_that_of_photo_and_another_run(folder, small_start):
    folder(count=3)
    line = f"-o run --steps 1 --objective network --from {small_start}"
    assert train(f"{line} --colour-head") == 0
    ours, theirs = (
        TCGeodesicRefiner.load(name).correction.parameters()
        for name in ("run/model.safetensors", "photo")
    )
    assert all(map(torch.equal, ours, theirs))
    assert train(line) == 2

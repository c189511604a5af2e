"""Folds, the printed score and the intervals; and a whole run in 3D."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import onnxruntime
import pytest
import torch

import tcrefine
from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.data.inventory import take_inventory
from tcrefine.metrics import class_dice, dice
from tcrefine.networks.decoder import background_head
from tcrefine.training import SegmenterModule
from tcrefine.training.validation import validate
from tests.data.files import shown, spot, write
from tests.data.test_views import balls
from tests.drawn import disc
from tests.inference.test_predicting import reader, soft


@pytest.mark.parametrize("is_frozen", [False, True])
def test_no_fold_sees_its_own_files_and_the_stored_model_sees_all(
    tmp_path, monkeypatch, capsys, small_start, tiny_encoders, is_frozen
):
    """Each file is known by the grey of its background."""
    monkeypatch.chdir(tmp_path)
    write("data", [(shown(spot(n), n, 20 + 30 * n, 250, 0), spot(n)) for n in range(6)])
    monkeypatch.setattr("tcrefine.data.augment.relight", torch.clone)
    step, seen = SegmenterModule.training_step, {}

    def watched(self, batch, index):
        files = (255 * batch["image"].flatten(1).amin(1) - 20) / 30
        own = seen.setdefault(Path(self.trainer.default_root_dir).name, set())
        own |= {f"images/{n}.tif" for n in files.round().int().tolist()}
        return step(self, batch, index)

    monkeypatch.setattr(SegmenterModule, "training_step", watched)
    network = f"--encoder {tiny_encoders[0]}" if is_frozen else f"--from {small_start}"
    assert main(f"train data -o run --steps 6 --size 32 --objective network {network}".split()) == 0
    folds, every = (
        json.loads(Path("run/folds.json").read_text()),
        {f"images/{n}.tif" for n in range(6)},
    )
    assert seen == {"run": every} | {f"fold-{n}": every - {*own} for n, own in enumerate(folds, 1)}
    assert sorted(name for fold in folds for name in fold) == sorted(every)
    said = capsys.readouterr().out
    assert "Score on 6 held-out file(s) of 6 subject(s)" in said
    assert "needs 9 held-out labelled files, and this model had 6" in said


def test_one_label_gives_a_model_and_no_score(folder, small_start, capsys):
    assert main(f"train {folder(1)} -o run --steps 1 --from {small_start}".split()) == 0
    assert "there is no score" in capsys.readouterr().out


def blurred(levels):
    """The labels are the pixels above each level, and the network's those above 0.5."""
    images = [soft(spot(n, 64, 14), 4) for n in range(len(levels))]
    return [(image, image > level) for image, level in zip(images, levels, strict=True)]


def test_the_score_is_that_of_predict_with_students_interval_and_sizes_are_calibrated(tmp_path):
    pairs, model = blurred(np.linspace(0.4, 0.6, 9)), reader()
    data = take_inventory(write(tmp_path, pairs), groups="none")
    found = validate(model, data, dict.fromkeys(data.facts, model.pipeline), search=False)
    results = [(model.predict(image), label) for image, label in pairs]
    scores = [dice(result.mask, label) for result, label in results]
    reach = 2.306 * np.std(scores, ddof=1) / 3
    expected = np.mean(scores) + np.array([0, -reach, reach])
    assert found.estimate["scores"]["dice"] == pytest.approx(expected, abs=1e-4)
    margins = [
        min(label.sum() - row["area_low"], row["area_high"] - label.sum())
        for result, label in results
        for row in result.totals
    ]
    assert min(margins) == pytest.approx(0, abs=1e-6)  # of nine errors, the largest is the quantile


def test_a_file_is_not_scored_under_options_that_it_chose(tmp_path):
    """Three subjects agree on another threshold, but no two of them may change it."""
    data, model = take_inventory(write(tmp_path, blurred([0.2] * 3)), groups="none"), reader()
    found = validate(model, data, dict.fromkeys(data.facts, model.pipeline), search=False)
    assert found.estimate["scores"]["dice"][0] < 0.85 < 0.95 < found.scores["curve"][0]


@pytest.mark.parametrize("count", [1, 2])
def test_tuning_on_few_images_changes_nothing(tmp_path, count):
    """Each has a faint speck, which a higher threshold would drop, with any faint object."""
    pairs = [
        (np.float32(spot(n) + 0.55 * disc((48, 48), 4, 4, 4)).clip(0, 1), spot(n))
        for n in range(count)
    ]
    model = reader()
    before = vars(model.pipeline.options())
    tcrefine.tune(model, write(tmp_path, pairs))
    assert vars(model.pipeline.options()) == before


def test_where_no_feature_speaks_a_new_network_says_background():
    for classes in (1, 4):
        logits = background_head(torch.nn.Conv2d(24, classes, 1))(
            torch.zeros(1, 24, 1, 1)
        ).flatten()
        assert (logits.softmax(0)[0] if classes > 1 else 1 - logits.sigmoid()) > 0.75


def test_near_cubic_scans_go_in_3d_to_nested_shapes_in_every_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    balls(Path("data/train"), 4), balls(Path("data/val"), 1, first=4), balls(Path("new"), 1, 0.5, 5)
    assert main(["train", "data", "-o", "run", "--steps", "80", "--groups", "none"]) == 0
    model, scan = TCSegmenter.load("run/model.safetensors"), "new/images/5.nii"
    result, truth = model.predict(scan), np.asarray(nibabel.load("new/masks/5.nii").dataobj)
    assert min(class_dice(result.mask, truth.astype(int)).values()) > 0.85
    assert (model.refiner.options.nested, model.config.connected) == ({1: [2]}, (1, 2))
    assert model.refiner.score.out.weight.any()

    assert main(f"segment {scan} --checkpoint run/model.safetensors -o out --measure".split()) == 0
    with Path("out/totals.csv").open() as table:
        sizes = {row["label"]: float(row["volume_ml"]) for row in csv.DictReader(table)}
    assert sizes == pytest.approx({row["label"]: row["volume_ml"] for row in result.totals})
    assert sizes["1+2"] == pytest.approx(4 / 3 * np.pi * 0.8**3, rel=0.15)
    line = f"refine {scan} new/masks/5.nii --refiner run/model.safetensors -o refined.nii"
    assert main(line.split()) == 0
    assert dice(nibabel.load("refined.nii").get_fdata() > 0, truth > 0) > 0.9

    model.export("net.onnx")
    session = onnxruntime.InferenceSession("net.onnx")
    served = model.with_runtime(lambda images: session.run(None, {"images": images}))
    assert np.mean(served.predict(scan).mask != result.mask) < 1e-3
    with pytest.raises(ValueError, match="sees in 3D"):
        model.predict(np.zeros((32, 32)))

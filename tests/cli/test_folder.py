"""An output folder holds nothing stale, mixed or leaked."""

import csv
import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.cli import main, segment
from tests.drawn import disc

FORMAT_1 = Path(__file__).with_name("folder-1")


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Their networks give the same logits at every pixel."""
    folder = tmp_path_factory.mktemp("models")
    for name, logits, labels in (
        ("all", [20], None),
        ("none", [-20], None),
        ("atlas", [0, 20, 0], [70000, 70001]),
    ):
        model = TCSegmenter(
            encoder="tu-test_resnet",
            decoder_channels=8,
            size=32,
            classes=len(logits),
            labels=labels,
        )
        head = [m for m in model.backbone.modules() if isinstance(m, torch.nn.Conv2d)][-1]
        with torch.no_grad():
            head.weight.zero_(), head.bias.copy_(torch.tensor(logits))
        model.save(folder / f"{name}.safetensors")
    return folder


def picture(path, side=32):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray(disc((side, side), 16, 16, 8) * np.uint8(200)).save(path)


@pytest.fixture
def run(tmp_path, monkeypatch, models):
    monkeypatch.chdir(tmp_path)
    picture("in/a.png"), picture("in/b.png")

    def run(model, flags="", images="in", out="out"):
        checkpoint = str(models / f"{model}.safetensors")
        return main(["segment", images, "--checkpoint", checkpoint, "-o", out, *flags.split()])

    return run


def rows(path):
    with open(path, newline="", encoding="utf-8") as table:
        return list(csv.DictReader(table))


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


@pytest.mark.parametrize("change", ["another input", "another model", "other options"])
def test_a_result_of_another_origin_is_neither_done_nor_lost(run, capsys, change):
    assert run("all", images="in/a.png") == 0
    before = contents()
    picture("later/a.png", 48 if change == "another input" else 32)
    model, flags = "none" if "model" in change else "all", "--rounds 2" * ("options" in change)
    assert run(model, flags, "later") == 1
    assert change in capsys.readouterr().err
    assert contents() == before
    assert run(model, f"{flags} --overwrite", "later") == run(model, flags, "later") == 0


def test_a_copy_of_a_finished_input_is_skipped_without_being_decoded(run, monkeypatch, capsys):
    assert run("all", "--review --measure") == 0
    shutil.copytree("in", "copy")
    monkeypatch.setattr(segment, "read", None)
    assert run("all", "--review --measure", "copy") == 0
    assert "2 skipped" in capsys.readouterr().err


@pytest.mark.parametrize("how", ["deleted", "overwritten"])
def test_a_new_mask_brings_all_its_files_up_to_date_unasked(run, how):
    assert run("all", "--measure --review --contours svg --contours coco-folder", "in/a.png") == 0
    if how == "deleted":
        Path("out/a.png").unlink()
    assert run("none", "--overwrite" * (how == "overwritten"), "in/a.png") == 0
    assert (
        rows("out/a.measures.csv")
        == json.loads(Path("out/coco.json").read_text())["annotations"]
        == []
    )
    assert (rows("out/totals.csv")[0]["area"], rows("out/review.csv")[0]["objects"]) == ("0.0", "0")
    assert "<path" not in Path("out/a.svg").read_text()


def test_a_file_that_a_person_changed_is_kept(run, capsys):
    assert run("all", "--contours geojson") == 0
    Path("out/a.geojson").write_text("mine")
    Path("out/a.png").unlink()
    assert run("all", "--contours geojson") == 1
    assert run("none", "--overwrite") == 0
    assert Path("out/a.geojson").read_text() == "mine"
    assert "a.geojson may be a person's work" in capsys.readouterr().err


def test_totals_never_describe_a_mask_that_was_corrected(run, capsys):
    assert run("all", "--measure") == 0
    picture("out/a.png")
    assert run("all", "--measure") == 1
    assert "tcrefine measure out" in capsys.readouterr().err


def test_two_models_never_share_a_summary(run, capsys):
    assert run("all", "--contours coco-folder", "in/a.png") == 0
    before = Path("out/coco.json").read_text()
    assert run("none", "--contours coco-folder", "in/b.png") == 1
    assert "would mix two models" in capsys.readouterr().err
    assert Path("out/coco.json").read_text() == before


def test_a_failure_stays_in_the_review_until_it_is_mended_or_gone(run, tmp_path):
    def failed():
        return sorted(row["file"] for row in rows("out/review.csv") if row["error"])

    (folder := tmp_path / "Ann Lee").mkdir()
    for name in ("c.png", "d.png"):
        (folder / name).write_text("x")
    assert (run("all", "", str(folder)), run("all", "--review")) == (1, 0)
    assert failed() == ["c.png", "d.png"]
    for file in Path("out").rglob("*.*"):
        assert file.is_dir() or not any(
            word.encode() in file.read_bytes() for word in ("Ann Lee", tmp_path.name)
        )
    picture(folder / "c.png"), (folder / "d.png").unlink()
    assert (run("all", "--review", str(folder)), failed()) == (0, [])


def test_labels_that_a_png_cannot_hold_go_to_npy_and_replace_the_png(run):
    assert run("all") == run("atlas", "--overwrite") == 0
    assert (sorted(contents()), np.load("out/a.npy").max()) == (["a.npy", "b.npy"], 70000)


def test_two_named_outputs_of_one_input_are_both_kept(run):
    for name in ("a.png", "a.tif"):
        assert run("all", "--overwrite", "in/a.png", f"out/{name}") == 0
    assert sorted(contents()) == ["a.png", "a.tif"]


def test_a_scan_is_not_given_to_the_photo_model_unasked(run, capsys):
    nibabel.Nifti1Image(np.ones((9, 9, 2), "i2"), np.eye(4)).to_filename("in/c.nii")
    assert main(["segment", "in", "-o", "out"]) == 1
    assert "c.nii: it is a scan" in capsys.readouterr().err
    assert sorted(contents()) == ["a.png", "b.png"]


@pytest.mark.parametrize(
    "flags", ["--simplify 0", "--pixel-size 1", "--coco-ids x", "--mesh stl", "--device nowhere"]
)
def test_no_flag_is_ignored(run, capsys, flags):
    assert run("all", flags) != 0
    assert flags.split()[0].strip("-") in capsys.readouterr().err
    assert not contents()


def test_a_folder_of_format_1_is_continued_and_loses_nothing(run):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)
    before, earlier = contents("masks"), rows("masks/review.csv")
    shutil.copy("images/a.png", "images/c.png")
    line = "segment images -o masks --review --measure --contours coco-folder --contours labelme"
    assert main(line.split()) == 0
    after, review = contents("masks"), {row["file"]: row for row in rows("masks/review.csv")}
    assert {n for n in before if before[n] != after[n]} == {
        "review.csv",
        "review.html",
        "coco.json",
    }
    assert all(review[row["file"]] == row | {"broken": ""} for row in earlier)
    old, new = (json.loads(files["coco.json"])["annotations"] for files in (before, after))
    assert (new[:2], len(new)) == (old, 3)
    assert [row["file"] for row in rows("masks/totals.csv")] == ["a.png", "b.png", "c.png"]


def test_another_model_adds_nothing_to_a_mask_of_format_1(run, capsys):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)
    before = contents("masks")
    assert (run("none", "", "images", "masks"), run("none", "--overlay", "images", "masks")) == (
        0,
        1,
    )
    assert capsys.readouterr().err.count("is not this result") == 4
    assert contents("masks") == before
    assert run("none", "--overwrite", "images", "masks") == 0
    assert rows("masks/a.measures.csv") == []
    assert Path("masks/a.svg").read_bytes() == before["a.svg"]


def test_export_writes_the_network_and_replaces_no_file(run, models):
    line = ["export", str(models / "atlas.safetensors"), "-o", "net.onnx"]
    assert (main(line), main(line)) == (0, 2)
    images = {"images": np.zeros((2, 3, 32, 32), np.float32)}
    (logits,) = onnxruntime.InferenceSession("net.onnx").run(["logits"], images)
    assert logits.mean((2, 3)) == pytest.approx(np.array([[0, 20, 0]] * 2), abs=1e-3)

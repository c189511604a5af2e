"""Labels keep their meaning from file to file, in every command."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from tcrefine.cli import main
from tests.drawn import disc, painted
from tests.io.test_masks import paletted, saved

SIZE = (48, 64)
LABELS = np.uint8(disc(SIZE, 16, 20, 10) + 2 * disc(SIZE, 45, 28, 9))


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("images", "masks"):
        Path(folder).mkdir()
    for name in ("a", "b_0000"):
        saved(Path("images"), f"{name}.png", np.uint8(255 * painted(LABELS)))


def run(line):
    return main(line.split())


def test_a_folder_gets_formats_that_hold_its_labels_and_can_be_scored(capsys):
    saved(Path("masks"), "A_mask.npy", np.array([0, 1, -1])[LABELS])
    saved(Path("masks"), "b.tif", np.array([0, 70_000, 3], "i4")[LABELS])
    assert run("refine images masks -o out --ignore -1") == 0
    assert np.unique(np.load("out/a.npy")).tolist() == [-1, 0, 1]
    assert np.unique(np.load("out/b_0000.npy")).tolist() == [0, 3, 70_000]
    assert run("evaluate out masks --ignore -1") == 0
    assert float(capsys.readouterr().out.splitlines()[1].split()[1]) > 0.98


def test_a_mask_of_only_255_is_ignored_where_its_folder_has_classes():
    saved(Path("masks"), "a.png", LABELS)
    void = np.roll(LABELS == 1, 3, 1) * np.uint8(255)
    saved(Path("masks"), "b.png", void)
    assert run("refine images masks -o out") == 0
    np.testing.assert_array_equal(Image.open("out/b_0000.png"), void)


@pytest.mark.parametrize("order", ["rgb.png palette.png", "palette.png rgb.png"])
@pytest.mark.parametrize(
    "colours",
    [
        [(0, 0, 0), (128, 0, 0), (0, 128, 0)],
        [(128, 64, 128), (244, 35, 232), (70, 70, 70)],
        [(255, 255, 255), (0, 0, 0), (255, 0, 0)],
        [(0, 0, 0), (100, 100, 100), (200, 200, 200)],
    ],
)
def test_one_picture_as_colours_and_as_a_palette_scores_1(capsys, colours, order):
    paletted(LABELS, colours).save("palette.png")
    paletted(LABELS, colours).convert("RGB").save("rgb.png")
    assert run(f"evaluate {order}") == 0
    assert capsys.readouterr().out.splitlines()[1].split() == ["Dice", "1.0000"]


def test_labels_that_cannot_match_are_refused(capsys):
    saved(Path(), "grey.png", LABELS)
    saved(Path(), "rgb.png", np.array([(0, 0, 0), (128, 0, 0), (0, 128, 0)], "u1")[LABELS])
    assert run("evaluate grey.png rgb.png") == 2
    assert "share no label" in capsys.readouterr().err


def test_a_volume_is_no_mask_for_a_picture(capsys):
    nibabel.Nifti1Image(np.dstack([LABELS] * 3), np.eye(4)).to_filename("mask.nii.gz")
    assert run("refine images/a.png mask.nii.gz -o out") == 1
    assert "is a volume" in capsys.readouterr().err

"""`evaluate` never flatters."""

import csv
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from tcrefine.cli import main

# Six squares of 25 pixels, numbered from 1.
CELLS = np.kron(np.arange(1, 7).reshape(2, 3), np.pad(np.ones((5, 5), int), 2)).astype(np.uint8)
WHITE = (CELLS > 0) * np.uint8(255)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(folder, masks):
    Path(folder).mkdir()
    for name, values in zip("abcdef", masks, strict=False):
        if values.ndim == 3:
            scan = nibabel.Nifti1Image(values.astype(np.uint8), np.diag([1, 1, 2, 1]))
            scan.to_filename(f"{folder}/{name}.nii")
        else:
            Image.fromarray(values).save(f"{folder}/{name}.png")


@pytest.fixture
def evaluate(capsys):
    def run(found, labels, *flags, status=0):
        save("found", found)
        save("labels", labels)
        assert main(["evaluate", "found", "labels", "-o", "scores.csv", *flags]) == status
        rows = [] if status == 2 else csv.DictReader(Path("scores.csv").read_text().splitlines())
        return list(rows), "".join(capsys.readouterr())

    return run


def figures(row, columns):
    return pytest.approx([float(row[column]) for column in columns.split(",")], abs=1e-5)


def test_numbered_finds_do_not_turn_a_white_label_into_unknown(evaluate):
    (row,), said = evaluate([CELLS * (CELLS < 3)], [WHITE])
    assert figures(row, "dice,misses,false_finds") == [0.5, 4, 0]
    assert "classes 1, 2; labels as black and white; only the foreground" in said


def test_a_binary_prediction_is_refused_against_classes(evaluate):
    assert "--binary" in evaluate([WHITE], [CELLS], status=2)[1]
    assert main(["evaluate", "found", "labels", "--binary", "-o", "scores.csv"]) == 0
    assert Path("scores.csv").read_text().splitlines()[1].startswith("a,1.0,")


def test_classes_that_never_share_an_image_are_still_classes(evaluate):
    one = np.minimum(CELLS, 1)
    rows, said = evaluate([one, one], [one, one * 200])
    assert [row["dice"] for row in rows] == ["1.0", "0.0"]
    assert "class 200: Dice 0.0000" in said


def test_one_odd_label_among_white_ones_fails_alone(evaluate):
    rows, said = evaluate([CELLS > 0] * 3, [WHITE, CELLS, WHITE], status=1)
    assert [(row["name"], row["dice"]) for row in rows] == [("a", "1.0"), ("c", "1.0")]
    assert "b.png: it holds several classes" in said


def test_renumbered_objects_match_only_as_instances(evaluate):
    assert "--mask-kind instances" in evaluate([CELLS[::-1]], [CELLS], status=2)[1]
    for kind, dice in (("labels", 0), ("instances", 1)):
        assert main(["evaluate", "found", "labels", "--mask-kind", kind, "-o", f"{kind}.csv"]) == 0
        assert f"\na,{dice}.0," in Path(f"{kind}.csv").read_text()


def test_instances_get_ap_misses_and_false_finds(evaluate):
    found = np.array([0, 9, 8, 7, 0, 5, 5], np.uint8)[CELLS]  # one missed, and two merged
    (row,), said = evaluate([found], [CELLS], "--mask-kind", "instances")
    assert figures(row, "ap50,ap,misses,false_finds,dice") == [3 / 7, 3 / 7, 3, 1, 3 / 7]
    assert "3 objects missed, 1 false finds" in said


def test_the_pieces_of_a_binary_mask_are_its_instances(evaluate):
    (row,), said = evaluate([WHITE * (CELLS < 3)], [CELLS > 0], "--mask-kind", "instances")
    assert figures(row, "ap50,misses") == [1 / 3, 4]
    assert "an object for each shape or piece" in said


def test_empty_labels_count_their_false_finds_and_lift_no_mean(evaluate):
    _, said = evaluate([WHITE, WHITE, 0 * WHITE], [WHITE, 0 * WHITE, 0 * WHITE])
    assert said.splitlines()[1].split()[:2] == ["Dice", "0.5000"]
    assert "2 empty labels: 1 with false finds (6 objects, 150 pixels), 1 rightly empty" in said


def test_a_healthy_scan_is_scored(evaluate):
    lesions = np.dstack([CELLS == 1] * 2)
    rows, said = evaluate([lesions, 0 * lesions], [0 * lesions] * 2)
    assert [(row["dice"], row["false_finds"]) for row in rows] == [("0.0", "1"), ("1.0", "0")]
    assert "a: Dice 0.0000 in 3D; false finds in 2 slices" in said


def test_a_volume_is_scored_class_by_class_over_all_slices(evaluate):
    labels = np.dstack([CELLS * (CELLS < 4), 0 * CELLS])
    found = np.dstack([np.array([0, 1, 3, 2, 0, 0, 0])[CELLS], CELLS == 1])
    (row,), said = evaluate([found], [labels])
    assert figures(row, "dice,dice_3d,dice of 1,dice of 2,false_slices") == [
        1 / 3,
        2 / 9,
        2 / 3,
        0,
        1,
    ]
    assert "class 1: Dice 0.6667 in 3D" in said


def test_the_slices_of_one_scan_give_no_standard_error(evaluate):
    _, said = evaluate([np.dstack([CELLS > 0, CELLS == 1])], [np.dstack([CELLS > 0] * 2)])
    assert said.splitlines()[1].split() == ["Dice", f"{(1 + 2 / 7) / 2:.4f}"]


def test_a_prediction_cannot_hide_its_errors_as_unknown(evaluate):
    found, label = (
        np.array(t, np.uint8)[CELLS] for t in ([0, 1, 255, 255, 0, 0, 0], [0, 1, 1, 0, 0, 0, 0])
    )
    (row,), said = evaluate([found], [label])
    assert figures(row, "dice") == [0.5]
    assert "counts as wrong" in said


def test_missing_predictions_are_counted_beside_the_mean(evaluate):
    _, said = evaluate([WHITE], [WHITE] * 4, status=1)
    assert "3 of 4 files failed and are left out; with each as 0, Dice is 0.2500" in said


def test_predictions_with_no_label_get_a_note(evaluate):
    assert "2 predictions, such as b, have no label" in evaluate([WHITE] * 3, [WHITE])[1]


def test_saved_masks_are_scored_without_torch_on_any_encoding():
    scan = nibabel.Nifti1Image(np.dstack([WHITE] * 2), np.eye(4))
    scan.to_filename("Łódź.nii")
    script = "import sys, tcrefine.cli as c; c.main(); assert 'torch' not in sys.modules"
    said = subprocess.check_output(
        [sys.executable, "-c", script, "evaluate", "Łódź.nii", "Łódź.nii"],
        env={"PYTHONPATH": ":".join(sys.path), "PYTHONIOENCODING": "cp1252"},
    )
    assert "\\u0141ód\\u017a: Dice 1.0000" in said.decode("cp1252")

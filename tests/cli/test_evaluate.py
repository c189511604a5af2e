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


def test_a_missed_white_class_is_a_miss(evaluate):
    label = np.uint8([0, 128, 128, 255, 0, 0, 0])[CELLS]
    (row,), _ = evaluate([label * (label == 128)], [label])
    assert figures(row, "dice,dice of 255,misses") == [0.5, 0, 1]


def test_errors_of_area_and_topology_are_given(evaluate):
    ring, lost = WHITE.copy(), WHITE * (CELLS < 4)
    ring[4, 4] = 0
    rows, said = evaluate([np.roll(WHITE, 1), ring, lost], [WHITE] * 3)
    for row, expected in zip(rows, [(0, 1), (1 / 150, 0), (0.5, 0)], strict=True):
        assert figures(row, "area_error,right_topology") == list(expected)
    assert "right topology   0.3333" in said


def test_errors_of_volume_and_of_components_in_3d_are_given(evaluate):
    rod = np.dstack([CELLS == 1] * 5)
    rows, _ = evaluate([rod * (np.arange(5) != 2), rod * (np.arange(5) > 1)], [rod] * 2)
    assert figures(rows[0], "volume_error,right_topology_3d") == [0.2, 0]
    assert figures(rows[-1], "volume_error,right_topology_3d") == [0.4, 1]


def test_slices_that_were_never_drawn_are_not_scored(evaluate):
    rod = np.dstack([CELLS == 1] * 10)
    rows, _ = evaluate([rod], [rod * (np.arange(10) % 3 == 0)])
    assert [row["slice"] for row in rows] == ["0", "3", "6", "9"]
    assert figures(rows[0], "dice_3d,false_slices,volume_error") == [1, 0, 0]


def scores_of(found, label):
    found.to_filename("found.nii")
    label.to_filename("label.nii")
    assert main(["evaluate", "found.nii", "label.nii", "-o", "a.csv", "--overwrite"]) == 0
    return list(csv.DictReader(Path("a.csv").read_text().splitlines()))


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("step", [5, -5])
def test_thick_slices_are_scored_and_numbered_as_the_file_has_them(axis, step):
    label = np.stack([WHITE * (n < 2) for n in range(6)], axis)
    affine = np.diag([*np.insert([1, 1], axis, step), 1])
    rows = scores_of(*(nibabel.Nifti1Image(label, affine) for _ in range(2)))
    assert [row["slice"] for row in rows] == ["0", "1"]


@pytest.mark.parametrize("found", [np.s_[:, :], np.s_[1:8, 10:]])
@pytest.mark.parametrize("label", [np.s_[:, :], np.s_[:9, 1:17]])
def test_a_cropped_label_or_prediction_hides_nothing(found, label):
    ours, theirs = (
        nibabel.Nifti1Image(np.uint8(np.dstack([np.isin(CELLS, own)] * 2)), np.diag([-1, 1, 3, 1]))
        for own in ((2, 3), (1, 2))
    )
    rows = scores_of(ours.slicer[found], theirs.slicer[label])
    assert figures(rows[0], "dice_3d,misses,false_finds") == [0.5, 1, 1]


def test_a_second_mask_is_scored_with_the_first():
    save("found", [WHITE])
    Path("labels").mkdir()
    for name, part in (("a_mask", CELLS < 3), ("a_mask_1", CELLS >= 3)):
        Image.fromarray(WHITE * part).save(f"labels/{name}.png")
    assert main(["evaluate", str(Path("found").resolve()), "labels", "-o", "scores.csv"]) == 0
    (row,) = csv.DictReader(Path("scores.csv").read_text().splitlines())
    assert (row["name"], row["dice"]) == ("a_mask", "1.0")


@pytest.mark.parametrize(
    "flags",
    ["--device cpu", "--rounds 2", "--mask-frame stored", "--binary --mask-kind instances"],
)
def test_a_flag_that_would_do_nothing_is_refused(evaluate, flags):
    assert flags.split()[0] in evaluate([WHITE], [WHITE], *flags.split(), status=2)[1]


def test_a_checkpoint_is_scored_on_the_labels_that_train_reads(folder, small_start):
    root = folder(2, (0, 128, 255))
    line = f"evaluate {root}/images {root}/masks --checkpoint {small_start} --device cpu -o a.csv"
    assert main(line.split()) == 2  # the model is binary, and 255 is a second class
    assert main([*line.split(), "--binary"]) == 0
    assert str(root) not in Path("a.csv").read_text()

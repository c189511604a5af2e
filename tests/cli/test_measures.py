import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from tcrefine.cli import main
from tests.drawn import disc, painted

SIZE = (70, 110)
RING = disc(SIZE, 32.3, 34.6, 24) & ~disc(SIZE, 32.3, 34.6, 11)
LABELS = np.uint8(RING + 2 * disc(SIZE, 85.4, 30.2, 15))
IMAGE = np.uint8(255 * painted(LABELS))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(IMAGE).save("=a.png")
    Image.fromarray(LABELS).save("mask.png")


def measured(image, mask="mask.png"):
    assert main(["refine", image, mask, "-o", "out", "--measure"]) == 0
    with next(Path("out").glob("*.measures.csv")).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def numbers(row, columns="area perimeter centroid_x centroid_y"):
    return [float(row[column]) for column in columns.split()]


@pytest.mark.parametrize(("image", "unit", "scale"), [("=a.png", "px", 1), ("=a.tif", "mm", 5e-4)])
def test_each_object_gets_a_row_in_the_files_unit(image, unit, scale):
    tifffile.imwrite("=a.tif", IMAGE, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    ring, small = measured(image)
    assert [(r["file"], r["label"], r["unit"], r["holes"]) for r in (ring, small)] == [
        (f"'{image}", "1", unit, "1"),
        (f"'{image}", "2", unit, "0"),
    ]
    scales = np.array([scale**2, scale, scale, scale])
    assert numbers(ring) / scales == pytest.approx([455 * np.pi, 48 * np.pi, 32.3, 34.6], rel=0.01)
    assert numbers(small) / scales == pytest.approx([225 * np.pi, 30 * np.pi, 85.4, 30.2], rel=0.01)


def test_an_empty_mask_gives_a_table_with_no_rows():
    Image.fromarray(0 * LABELS).save("mask.png")
    assert measured("=a.png") == []


def test_a_volume_is_measured_slice_by_slice_in_its_own_space():
    affine = nibabel.affines.from_matvec(np.diag([-0.5, 0.5, -4]), (100, 20, 7))
    labels = np.dstack([LABELS == 2, LABELS == 2, 0 * LABELS]).astype(np.uint8)
    nibabel.Nifti1Image(100 + 900 * labels.astype("i2"), affine).to_filename("scan.nii")
    nibabel.Nifti1Image(labels, affine).to_filename("mask.nii")
    rows = measured("scan.nii", "mask.nii")
    assert [(row["object"], row["slice"]) for row in rows] == [("1", "0"), ("1", "1")]
    assert numbers(rows[1], "area perimeter volume") == pytest.approx(
        [np.pi * 7.5**2, np.pi * 15, 4 * np.pi * 7.5**2], rel=0.01
    )
    assert numbers(rows[1], "centroid_x centroid_y centroid_z") == pytest.approx(
        nibabel.affines.apply_affine(affine, (30.2, 85.4, 1)), abs=0.1
    )


def test_simplify_thins_exports_and_needs_one(capsys):
    command = ["refine", "=a.png", "mask.png", "-o", "out", "--simplify", "1"]
    assert main(command) == 2
    assert "--contours" in capsys.readouterr().err
    assert main([*command, "--contours", "coco"]) == 0
    small = json.loads(Path("out/=a.coco.json").read_text())["annotations"][1]
    assert 8 <= len(small["segmentation"][0]) / 2 <= 20


def test_a_sheared_scan_is_measured_by_its_whole_affine():
    steps = np.array([[0.5, 0.3, 0.4], [0, 0.5, 1.5], [0, 0.1, 4]])
    affine, labels = nibabel.affines.from_matvec(steps), np.uint8(np.dstack([LABELS == 2] * 2))
    nibabel.Nifti1Image(900 * labels.astype("i2"), affine).to_filename("scan.nii")
    nibabel.Nifti1Image(labels, affine).to_filename("mask.nii")
    row = measured("scan.nii", "mask.nii")[0]
    voxels = np.count_nonzero(nibabel.load("out/scan.nii.gz").dataobj[..., 0])
    face = np.linalg.norm(np.cross(steps[:, 0], steps[:, 1]))
    assert numbers(row, "volume area") == pytest.approx(
        [voxels * np.linalg.det(steps), voxels * face]
    )
    turns = np.linspace(0, 2 * np.pi, 2000)
    ellipse = steps[:, :2] @ (15 * np.array([np.cos(turns), np.sin(turns)]))
    length = np.linalg.norm(np.diff(ellipse), axis=0).sum()
    assert float(row["perimeter"]) == pytest.approx(length, rel=0.01)


@pytest.mark.parametrize("shape", [SIZE, (*SIZE, 1), (1, *SIZE)])
def test_a_flat_nifti_has_a_pictures_table(shape):
    spacing = np.insert([1.5, 3], shape.index(1) if 1 in shape else 2, 1)
    for name, values in (("scan.nii", 900 * np.int16(LABELS == 2)), ("mask.nii", LABELS // 2)):
        nibabel.Nifti1Image(values.reshape(shape), np.diag([*spacing, 1])).to_filename(name)
    (row,) = measured("scan.nii", "mask.nii")
    assert numbers(row, "area centroid_x centroid_y") == pytest.approx(
        [225 * np.pi * 4.5, 85.4 * 3, 30.2 * 1.5], rel=0.01
    )

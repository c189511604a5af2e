import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from tcrefine.cli import main
from tcrefine.io.overlay import three_planes
from tcrefine.io.readers import read
from tcrefine.metrics import dice

SPACING = (1.0, 2.0, 5.0)
AFFINE = nibabel.affines.from_matvec(np.diag(SPACING), (-30, 12, 7))
TRUTH = (
    np.linalg.norm((np.moveaxis(np.indices((90, 44, 4)), 0, 3) - (45, 22, 1.5)) * SPACING, axis=3)
    < 28
)
SCAN = (
    300
    + 2500 * ndimage.gaussian_filter(TRUTH * 1.0, (0.6, 0.3, 0))
    + np.random.default_rng(0).normal(0, 80, TRUTH.shape)
)
SHUFFLE = np.array([[2, -1], [0, 1], [1, -1]])


def save(path, values, axes=None, affine=AFFINE):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_qform(affine, 1)
    (image if axes is None else image.as_reoriented(axes)).to_filename(path)
    return str(path)


def canonical(path):
    return np.asarray(nibabel.as_closest_canonical(nibabel.load(path)).dataobj)


def assert_same_geometry(first, second):
    first, second = nibabel.load(first), nibabel.load(second)
    assert first.shape == second.shape
    np.testing.assert_array_equal(first.affine, second.affine)
    for field in ("pixdim", "qform_code", "sform_code", "xyzt_units", "quatern_b"):
        np.testing.assert_array_equal(first.header[field], second.header[field])


def test_refine_ignores_axis_order_and_intensity_range_and_keeps_the_geometry(tmp_path):
    rough = np.roll(TRUTH, 3, 0) * np.float32(2)
    for name, axes, gain in (("plain", None, 1), ("shuffled", SHUFFLE, 1 / 1024)):
        scan, mask = (
            save(tmp_path / f"{name}.nii.gz", SCAN * gain, axes),
            save(tmp_path / f"{name}-mask.nii", rough, axes),
        )
        assert main(["refine", scan, mask, "-o", str(tmp_path / "out"), "--overlay"]) == 0
        assert_same_geometry(scan, tmp_path / "out" / f"{name}.nii.gz")
    result = canonical(tmp_path / "out/plain.nii.gz")
    np.testing.assert_array_equal(canonical(tmp_path / "out/shuffled.nii.gz"), result)
    assert dice(result == 2, TRUTH) > 0.98 > 0.95 > dice(rough > 0, TRUTH)


def test_segment_keeps_the_geometry_and_evaluate_reports_each_patient(tmp_path, capsys):
    scan, out = (
        save(tmp_path / "scan.nii.gz", SCAN[..., None], SHUFFLE),
        str(tmp_path / "mask.nii.gz"),
    )
    assert main(["segment", scan, "--checkpoint", "atrium", "-o", out]) == 0
    assert_same_geometry(scan, out)
    label = save(tmp_path / "label.nii", TRUTH.astype(np.uint8))
    assert main(["evaluate", save(tmp_path / "p.nii", TRUTH.astype(np.uint8), SHUFFLE), label]) == 0
    assert "label: Dice 1.0000 per slice, 1.0000 in 3D" in capsys.readouterr().out


@pytest.mark.skipif(
    "TCREFINE_DATA" not in os.environ, reason="needs the heart data in TCREFINE_DATA"
)
def test_the_atrium_is_found_in_a_wider_finer_brighter_scan(tmp_path):
    folder = Path(os.environ["TCREFINE_DATA"], "heart", "val")
    name = min(path.name for path in (folder / "images").iterdir())
    scan, label = (
        ndimage.zoom(
            np.pad(canonical(folder / part / name), ((90, 38), (40, 88), (0, 0))),
            (1.25, 1.25, 1),
            order=order,
        )
        for part, order in (("images", 1), ("masks", 0))
    )
    path = save(tmp_path / "scan.nii", scan * 9.0, SHUFFLE, np.diag([1, 1, 1.37, 1]))
    assert main(["segment", path, "--checkpoint", "atrium", "-o", str(tmp_path / "mask.nii")]) == 0
    assert dice(canonical(tmp_path / "mask.nii") > 0, label > 0) > 0.85


@pytest.mark.parametrize("axes", [None, SHUFFLE])
def test_three_planes_show_a_volume_upright_and_to_scale(tmp_path, axes):
    """A small box lies to the patient's right, to the front and at the top."""
    labels = np.zeros((20, 40, 60), np.uint8)
    labels[14:18, 28:36, 42:54] = 1
    affine = np.diag([6.0, 2, 1, 1])  # 120 x 80 x 60 mm
    scan = read(save(tmp_path / "scan.nii", labels * np.int16(900), axes, affine))
    picture = three_planes(scan, None, scan.values[..., 0] > 0, None, 120).picture
    assert picture.size == (120 + 120 + 80 + 12, 80)
    parts = ndimage.label(np.array(picture).max(2) > 150)[0]
    centres = sorted(
        ((c.start + c.stop) / 2, (r.start + r.stop) / 2) for r, c in ndimage.find_objects(parts)
    )
    assert np.array(centres) == pytest.approx(
        np.array([(24, 16), (126 + 24, 22), (252 + 16, 22)]), abs=1.5
    )

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from tcrefine.io.readers import read, read_labels
from tests.drawn import disc

BLOB = np.dstack([disc((30, 40), 12 + z, 9, 6) for z in range(4)]).astype(np.uint8)
LPS = nibabel.affines.from_matvec(np.diag([-1.0, -1, 4]), (30, 12, 7))
TURNED = LPS[:, [2, 0, 1, 3]]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def save(path, values, affine, **header):
    image = nibabel.Nifti1Image(values, affine)
    for field, value in header.items():
        image.header[field] = value
    image.to_filename(path)
    return path


@pytest.mark.parametrize("blank", [np.eye(4), np.diag([-1.0, -1, 1, 1]), None])
@pytest.mark.parametrize("affine", [LPS, TURNED, nibabel.affines.from_matvec(np.eye(3), (1, 1, 0))])
def test_a_mask_with_no_orientation_takes_its_scans(tmp_path, blank, affine):
    scan = read(save(tmp_path / "scan.nii", BLOB, affine))
    mask = read_labels(save(tmp_path / "mask.nii", BLOB, blank), scan)
    np.testing.assert_array_equal(mask.values, scan.values[..., 0])
    scan.write_mask(tmp_path / "out.nii", mask.values, mask, overwrite=False)
    out = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(out.affine, affine)
    np.testing.assert_array_equal(out.dataobj, BLOB)


def test_a_mask_with_no_orientation_turns_with_its_scan(tmp_path):
    scan = read(save(tmp_path / "scan.nii", BLOB, LPS))
    mask = read_labels(save(tmp_path / "mask.nii", BLOB, np.eye(4)), scan)
    np.testing.assert_array_equal(mask.values, BLOB[::-1, ::-1])


def test_the_same_place_in_another_axis_order_needs_no_note(tmp_path):
    scan = read(save(tmp_path / "scan.nii", BLOB, TURNED))
    canonical = nibabel.as_closest_canonical(nibabel.load(scan.path))
    path = save(tmp_path / "mask.nii", np.asarray(canonical.dataobj), canonical.affine)
    np.testing.assert_array_equal(read_labels(path, scan).values, scan.values[..., 0])


@pytest.mark.parametrize(
    "change",
    [
        np.diag([-1, 1, 1, 1]),
        np.diag([1.1, 1.1, 1, 1]),
        nibabel.affines.from_matvec(np.eye(3), (0, 0, 1)),
        nibabel.affines.from_matvec(np.eye(3), (1, 0, 0)),
        nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.1)),
    ],
)
def test_a_mask_in_another_place_is_refused(tmp_path, change):
    scan = read(save(tmp_path / "scan.nii", BLOB, LPS))
    with pytest.raises(ValueError, match="different places"):
        read_labels(save(tmp_path / "mask.nii", BLOB, LPS @ change), scan)


@pytest.mark.parametrize(
    ("sform", "sform_code", "qform_code", "expected"),
    [
        ((-1, -1, 1), 2, 1, (1.3, 1.3, 10)),
        ((1, 1, 1), 1, 0, (1.3, 1.3, 10)),
        ((-2, -2, 5), 2, 1, (1.3, 1.3, 10)),
        ((-2, -2, 5), 4, 1, (1.3, 1.3, 10)),
        ((-2, -2, 5), 3, 0, (1.3, 1.3, 10)),
        ((-2, -2, 5), 1, 1, None),
        ((-2, -2, 5), 2, 0, None),
    ],
)
def test_sizes_are_the_scanners_or_the_file_is_refused(
    tmp_path, sform, sform_code, qform_code, expected
):
    image = nibabel.Nifti1Image(BLOB, None)
    image.header.set_sform(np.diag([*sform, 1.0]), sform_code)
    image.header.set_qform(np.diag([-1.3, -1.3, 10, 1]), qform_code)
    image.to_filename(tmp_path / "scan.nii")
    if expected:
        assert read(tmp_path / "scan.nii").spacing == pytest.approx(expected)
    else:
        with pytest.raises(ValueError, match="2 x 2 x 5 by its sform"):
            read(tmp_path / "scan.nii")


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1], [1, 0, 2]])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("box", [np.s_[1:20, 4:24], np.s_[1:20, 4:24, 1:2]])
def test_a_cropped_mask_is_laid_by_its_geometry_in_any_axis_order(tmp_path, order, sign, box):
    scan = read(save(tmp_path / "scan.nii", BLOB, LPS))
    part = nibabel.load(scan.path).slicer[box].as_reoriented(np.c_[order, [sign, 1, -sign]])
    part.to_filename(tmp_path / "mask.nii")
    expected = np.zeros_like(BLOB)
    expected[box] = BLOB[box]
    laid = read_labels(tmp_path / "mask.nii", scan).values
    np.testing.assert_array_equal(scan.as_stored(laid), expected)
    crop = read(tmp_path / "mask.nii")
    np.testing.assert_array_equal(read_labels(scan.path, crop).values, crop.values[..., 0])


@pytest.mark.parametrize(("unit", "step"), [("msec", 40), ("sec", 2.5), ("msec", 1)])
def test_frames_in_time_are_neither_channels_nor_classes(tmp_path, unit, step):
    image = nibabel.Nifti1Image(np.stack([BLOB] * 3, -1), LPS)
    image.header.set_xyzt_units("mm", unit)
    image.header.set_zooms((1, 1, 4, step))
    image.to_filename(tmp_path / "a.nii")
    for reader in (read, read_labels):
        with pytest.raises(ValueError, match="frames in time"):
            reader(tmp_path / "a.nii")


@pytest.mark.parametrize("top", [2, 12, 41, 117, 200])
@pytest.mark.parametrize("stored", ["u1", "i2"])
@pytest.mark.parametrize("kind", ["auto", "labels"])
def test_labels_that_a_slope_made_inexact_are_whole(tmp_path, top, stored, kind):
    labels = BLOB * np.array([1.0, 1, 2, top])
    image = nibabel.Nifti1Image(labels, LPS * [-1, -1, 1, 1], dtype=stored)
    image.to_filename(tmp_path / "a.nii")
    values = read_labels(tmp_path / "a.nii", kind=kind).values
    assert values.dtype.kind in "ui"
    np.testing.assert_array_equal(values, labels)


@pytest.mark.parametrize("kind", ["auto", "soft", "labels"])
def test_the_kind_of_a_mask_holds_for_volumes(tmp_path, kind):
    grey = np.uint8(255 * ndimage.gaussian_filter(BLOB * 1.0, (1.5, 1.5, 0)))
    values = read_labels(save(tmp_path / "a.nii", grey, np.eye(4)), kind=kind).values
    np.testing.assert_allclose(values, grey if kind == "labels" else grey / 255, atol=1e-6)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_an_output_holds_none_of_the_scans_text(tmp_path, kind):
    image = kind(BLOB, LPS)
    for field in {"descrip", "aux_file", "db_name", "data_type", "unused_str"} & {*image.header}:
        image.header[field] = b"Jane Doe"
    image.header.set_intent("z score", name="Jane Doe")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"Jane Doe"))
    image.to_filename(tmp_path / "scan.nii")
    scan = read(tmp_path / "scan.nii")
    scan.write_mask(tmp_path / "out.nii", scan.values[..., 0], overwrite=False)
    assert b"Jane" not in (tmp_path / "out.nii").read_bytes()
    out = nibabel.load(tmp_path / "out.nii")
    assert out.header.get_intent()[0] == "none"
    np.testing.assert_array_equal(out.affine, LPS)

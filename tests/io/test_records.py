import subprocess
import sys
from itertools import permutations

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tests.drawn import disc

RGB = data.astronaut()[40:88, 150:214]
GREY = RGB[..., 1]
DISC = disc(GREY.shape, 30, 22, 12)
LPS = nibabel.affines.from_matvec(np.diag([-1.0, -1.5, 4]), (30, 12, 7))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_reading_needs_no_torch():
    code = (
        "import sys, tcrefine.io.folders, tcrefine.data.meaning; sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    "array",
    [
        GREY,
        RGB,
        np.dstack([GREY] * 3),
        GREY * np.uint16(16),
        np.dstack([RGB, DISC * np.uint8(255)]),
        np.dstack([GREY, np.full_like(GREY, 255)]),
    ],
)
def test_an_array_is_read_as_its_file_is(tmp_path, array):
    Image.fromarray(array).save(tmp_path / "a.png")
    file, given = read(tmp_path / "a.png"), Record.of_array(array)
    assert (file.axes, file.values.dtype, file.suffix) == ("YXC", array.dtype, ".png")
    np.testing.assert_array_equal(file.values, given.values)
    np.testing.assert_array_equal(file.pixels, given.pixels)


def test_three_spacings_make_an_array_a_volume(tmp_path):
    record = Record.of_array(RGB, (1, 2, 5))
    assert (record.axes, record.shape, record.spacing) == ("YXZC", RGB.shape, (1, 2, 5))
    record.write_mask(tmp_path / f"a{record.suffix}", RGB > 99, overwrite=False)
    written = nibabel.load(tmp_path / "a.nii.gz")
    assert written.header.get_zooms() == (1, 2, 5)
    np.testing.assert_array_equal(written.dataobj, RGB > 99)


@pytest.mark.parametrize(
    ("array", "spacing"), [(GREY[0], None), (GREY, (1, 1, 1)), (GREY, (1, 0)), ([["a"]], None)]
)
def test_an_array_that_is_no_image_is_refused(array, spacing):
    with pytest.raises(ValueError, match="must be"):
        Record.of_array(array, spacing)


@pytest.mark.parametrize("name", ["a.png", "a.nii.gz", "flat.nii"])
@pytest.mark.parametrize("classes", [1, 3])
def test_a_probability_reads_back_as_a_soft_mask(tmp_path, name, classes):
    inside = ndimage.gaussian_filter(DISC * 1.0, 2)
    if name == "a.png":
        Image.fromarray(GREY).save(tmp_path / name)
    else:
        nibabel.Nifti1Image(RGB if name[0] == "a" else GREY, LPS).to_filename(tmp_path / name)
    record = read(tmp_path / name)
    soft = inside if record.axes == "YXC" else np.dstack([inside, inside / 2, inside / 3])
    soft = soft if classes == 1 else np.stack([1 - soft, soft / 4, soft * 3 / 4], -1)
    record.write_probability(
        path := tmp_path / f"p{record.probability_suffix}", soft, overwrite=False
    )
    mask = read_labels(path, record)
    np.testing.assert_allclose(mask.values, soft, atol=1e-6)
    assert mask.hard().shape == record.shape


def test_a_name_that_cannot_hold_the_mask_is_refused(tmp_path):
    for record, name in [
        (Record.of_array(RGB, (1, 1, 1)), "a.png"),
        (Record.of_array(RGB), "a.nii"),
    ]:
        with pytest.raises(ValueError, match=f"End its name in {record.suffix}"):
            record.write_mask(tmp_path / name, np.zeros(record.shape, bool), overwrite=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1), (1, -1, 1)])
@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_a_volume_is_cut_across_its_coarsest_axis_and_finds_its_way_back(
    tmp_path, order, signs, axis
):
    stored = np.arange(4 * 5 * 6, dtype=np.int16).reshape(4, 5, 6)
    affine = np.eye(4)[:, [*order, 3]] * [*np.multiply(signs, (1, 7, 2)), 1]
    nibabel.Nifti1Image(stored, affine).to_filename(tmp_path / "a.nii")
    record = read(tmp_path / "a.nii").across(axis)
    assert record.slice_axis == (1 if axis is None else order.index(axis))
    values = record.values[..., 0]
    np.testing.assert_array_equal(record.as_stored(values), stored)
    np.testing.assert_array_equal(record.from_stored(stored), values)
    np.testing.assert_array_equal(record.affine, affine)
    (voxel,) = record.stored_points(np.array([[2, 3]]), 1).astype(int)
    assert stored[tuple(voxel)] == values[3, 2, 1]
    assert voxel[record.slice_axis] == record.slice_number(1)

"""Which files show one subject."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tcrefine.data.inventory import take_inventory
from tests.data.files import save, spot
from tests.io.test_dicom import saved


def texture(seed):
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 3)
    return np.uint8(np.clip(128 + 400 * grain, 0, 255))


def subjects(root, names, **reading):
    for n, name in enumerate(names):
        if not [*root.glob(f"images/{name}.*")]:
            save(root / "images" / name, texture(n))
        save(root / "masks" / name, spot(n, 96))
    data = take_inventory(root, **reading)
    numbers = {pair.image.stem: number for pair, number in data.subjects.items()}
    order = [*dict.fromkeys(numbers[name] for name in names)]
    return [order.index(numbers[name]) for name in names]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("patient001_frame01 patient001_frame12 patient002_frame01", [0, 0, 1]),
        ("ann-Slice3 ann-Slice40 bob-Slice3", [0, 0, 1]),
        ("a7_ED a7_ES a8_ED", [0, 0, 1]),
        ("well2_z01 well2_z02 well3_z01", [0, 0, 1]),
        ("case12_045 case12_046 case13_045", [0, 0, 1]),
        ("benign_1 benign_2 malignant_1", [0, 1, 2]),
        ("ISIC2018_0001 ISIC2018_0002 ISIC2019_0001", [0, 1, 2]),
        ("frame_1 frame_2 frame_3", [0, 1, 2]),
    ],
)
def test_names_that_differ_in_a_frame_or_slice_are_one_subject(tmp_path, names, expected):
    assert subjects(tmp_path, names.split()) == expected


def test_a_shifted_darker_and_recompressed_copy_is_the_same_subject(tmp_path):
    (tmp_path / "images").mkdir()
    copy = np.uint8(0.8 * ndimage.shift(texture(0), (0, 0.6), mode="nearest"))
    Image.fromarray(copy).save(tmp_path / "images/c.jpg", quality=60)
    assert subjects(tmp_path, "abc") == [0, 1, 0]
    assert subjects(tmp_path, "abc", groups="none") == [0, 1, 2]


@pytest.mark.parametrize(("patients", "expected"), [("xxyy", [0, 0, 1, 1]), ("????", [0, 1, 2, 2])])
def test_dicom_joins_a_patient_and_if_all_are_anonymised_alike_a_series(
    tmp_path, patients, expected
):
    for n, name in enumerate("abcd"):
        tags = {"PatientID": patients[n], "SeriesInstanceUID": f"1.2.{min(n, 2) + 1}"}
        saved(tmp_path / f"images/{name}.dcm", texture(n), **tags)
    assert subjects(tmp_path, "abcd") == expected


def test_groups_come_from_a_pattern_or_a_table_that_covers_every_file(tmp_path):
    names, table = ["a_x", "b_x", "c_y"], tmp_path / "groups.csv"
    assert subjects(tmp_path, names, groups=r"_(\w)") == [0, 0, 1]
    table.write_text("file,group\na_x.tif,1\nb_x,2\nimages/c_y.tif,2\n", "utf-8-sig")
    assert subjects(tmp_path, names, groups=table) == [0, 1, 1]
    for groups, cause in (("_x", r"gives c_y.tif no group"), ("(", "no pattern")):
        with pytest.raises(ValueError, match=cause):
            subjects(tmp_path, names, groups=groups)

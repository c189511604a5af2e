from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from tcrefine.io.masks import Mask, fit_to
from tcrefine.io.readers import read_labels
from tcrefine.io.records import Record
from tcrefine.metrics import dice
from tests.drawn import disc, flower

SHAPE = flower(120)[10:110]
WHITE = SHAPE * np.uint8(255)
LABELS = np.where(disc(SHAPE.shape, 60, 50, 14), 2, SHAPE).astype(np.uint8)
COLOURS = np.array([(0, 0, 0), (200, 30, 30), (0, 0, 255)], np.uint8)
SOFT = ndimage.gaussian_filter(SHAPE * 1.0, 4)


def saved(tmp_path, name, content, **options):
    if name.endswith(".npy"):
        np.save(tmp_path / name, content)
    else:
        (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(
            tmp_path / name, **options
        )
    return tmp_path / name


def picture(orientation):
    return Record(Path("a.jpg"), np.zeros((100, 120, 3)), orientation=orientation)


def paletted(indices, colours):
    image = Image.fromarray(indices.astype(np.uint8))
    image.putpalette(np.array(colours, np.uint8).tobytes())
    return image


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("01.png", SHAPE.astype(np.uint8), {}),
        ("255.bmp", WHITE, {}),
        ("1-bit.png", SHAPE, {}),
        ("1-bit.tif", SHAPE, {"compression": "group4"}),
        ("16.png", SHAPE * np.uint16(65535), {}),
        ("float.tif", SHAPE.astype(np.float32), {}),
        ("rgb.png", np.dstack([WHITE] * 3), {}),
        ("grey.jpg", WHITE, {"quality": 60}),
        ("rgb.jpg", np.dstack([WHITE] * 3), {"quality": 75}),
        ("lossy.webp", WHITE, {}),
        ("alpha-only.png", np.dstack([0 * WHITE] * 3 + [WHITE]), {}),
        ("white-alpha.png", np.dstack([0 * WHITE + 255] * 3 + [WHITE]), {}),
        ("red-on-clear.png", np.dstack([WHITE, 0 * WHITE, 0 * WHITE, WHITE]), {}),
        ("red-on-white.png", np.dstack([0 * WHITE + 255, ~WHITE, ~WHITE]), {}),
        ("white-first.png", paletted(~SHAPE, [(255, 255, 255), (0, 0, 0)]), {}),
        ("bool.npy", SHAPE[None], {}),
    ],
)
def test_a_binary_mask_reads_the_same_however_it_was_saved(tmp_path, name, content, options):
    mask = read_labels(saved(tmp_path, name, content, **options))
    assert not mask.is_soft
    assert len(np.unique(mask.values)) == 2
    np.testing.assert_array_equal(mask.values != 0, SHAPE)


@pytest.mark.parametrize(
    "content",
    [
        LABELS,
        LABELS * np.uint16(900),
        SHAPE,
        COLOURS[LABELS],
        255 - COLOURS[LABELS],
        paletted(LABELS, COLOURS),
        paletted(2 - LABELS, COLOURS[::-1]),
    ],
)
def test_labels_are_written_back_as_they_came(tmp_path, content):
    path = saved(tmp_path, "in.png", content)
    mask = read_labels(path)
    mask.record.write_mask(tmp_path / "out.png", mask.values, mask, overwrite=False)
    np.testing.assert_array_equal(mask.values != 0, SHAPE)
    with Image.open(path) as before, Image.open(tmp_path / "out.png") as after:
        assert after.mode == before.mode
        np.testing.assert_array_equal(after, before)
        np.testing.assert_array_equal(after.convert("RGB"), before.convert("RGB"))


@pytest.mark.parametrize("content", [COLOURS[LABELS], LABELS * np.uint8(100)])
def test_several_labels_survive_jpeg(tmp_path, content):
    values = read_labels(saved(tmp_path, "a.jpg", content, quality=85)).values
    assert len(np.unique(values)) == 3
    assert all(
        dice(values == values[where], LABELS[where] == LABELS) > 0.98
        for where in ((0, 0), (50, 60), (50, 90))
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.png", np.uint8(SOFT * 255)),
        ("a.jpg", np.uint8(SOFT * 255)),
        ("16.png", np.uint16(SOFT * 65535)),
        ("a.npy", SOFT),
        ("half.npy", SOFT.astype(np.float16)[None, None]),
        ("a.tif", np.float32(SOFT)),
    ],
)
def test_soft_grey_is_probabilities(tmp_path, name, content):
    assert np.abs(read_labels(saved(tmp_path, name, content)).values - SOFT).mean() < 0.01


@pytest.mark.parametrize("blur", [0.5, 1, 25])
def test_soft_grey_of_any_steepness(tmp_path, blur):
    soft = ndimage.gaussian_filter(np.kron(SHAPE, np.ones((4, 4))), blur)
    assert read_labels(saved(tmp_path, "a.png", np.uint8(soft * 255))).is_soft


def test_many_instance_labels_are_not_taken_for_grey(tmp_path):
    labels = np.kron(np.arange(200).reshape(10, 20), np.pad(np.ones((6, 6), int), 1)).astype(
        np.uint8
    )
    np.testing.assert_array_equal(read_labels(saved(tmp_path, "a.png", labels)).values, labels)
    assert read_labels(tmp_path / "a.png", kind="soft").is_soft


@pytest.mark.parametrize("axis", [0, 2])
def test_class_probabilities_on_either_axis(tmp_path, axis):
    path = saved(tmp_path, "a.npy", np.stack([0.1 + 0.7 * (c == LABELS) for c in range(3)], axis))
    np.testing.assert_array_equal(read_labels(path).hard(), LABELS)


def test_a_pickle_is_never_loaded(tmp_path):
    with pytest.raises(ValueError, match="pickled"):
        read_labels(saved(tmp_path, "a.npy", np.array([{}], object)))


def test_a_smaller_mask_is_enlarged_only_at_the_same_aspect():
    small = np.array(Image.fromarray(WHITE).resize((41, 33), Image.Resampling.NEAREST))
    assert dice(fit_to(Mask(small), picture(1)).values == 255, SHAPE) > 0.95
    with pytest.raises(ValueError, match="another shape"):
        fit_to(Mask(small[:, :33]), picture(1))


def test_a_mask_made_before_the_exif_rotation_is_turned_too():
    upright, half_turned = picture(6), picture(3)
    np.testing.assert_array_equal(fit_to(Mask(np.rot90(SHAPE)), upright).values, SHAPE)
    np.testing.assert_array_equal(fit_to(Mask(SHAPE), upright).values, SHAPE)
    np.testing.assert_array_equal(
        fit_to(Mask(np.rot90(SHAPE, 2)), half_turned, "stored").values, SHAPE
    )
    with pytest.raises(ValueError, match="--mask-frame"):
        fit_to(Mask(SHAPE), half_turned)

import numpy as np
import pytest
from scipy import ndimage

from tcrefine import refine
from tcrefine.io.values import limits
from tcrefine.metrics import dice
from tests.drawn import disc, flower, painted

TRUTH = flower()
ROUGH = np.roll(TRUTH, 3, 0)
IMAGE = (painted(TRUTH) * 255).astype(np.uint8)


@pytest.mark.parametrize("refiner", ["photo", None])
def test_a_rough_mask_improves(refiner):
    result = refine(IMAGE, ROUGH, refiner=refiner)
    assert result.mask.dtype == bool
    assert dice(result.mask, TRUTH) > 0.985 > 0.95 > dice(ROUGH, TRUTH)


@pytest.mark.parametrize(
    "image",
    [
        IMAGE / 255,
        IMAGE.astype(float),
        IMAGE.astype(np.uint16) * 257,
        IMAGE.astype(">u2") * 16,
        IMAGE.astype(np.int64),
        np.dstack([IMAGE, np.full_like(ROUGH, 255, np.uint8)]),
        np.asfortranarray(IMAGE),
        IMAGE[::-1][::-1],
    ],
)
def test_the_images_type_does_not_matter(image):
    assert (refine(image, ROUGH).mask != refine(IMAGE, ROUGH).mask).sum() <= 2


@pytest.mark.parametrize("image", [IMAGE[..., 0], IMAGE[..., 0] * 9.0 - 1000])
def test_grey_images_of_any_range(image):
    assert dice(refine(image, ROUGH).mask, TRUTH) > 0.98


@pytest.mark.parametrize(
    ("dtype", "label"), [(np.uint8, 255), (np.uint8, 1), (np.int64, 7), (np.uint16, 40_000)]
)
def test_labels_and_their_type_are_kept(dtype, label):
    result = refine(IMAGE, ROUGH.astype(dtype) * dtype(label))
    assert result.mask.dtype == dtype
    np.testing.assert_array_equal(result.mask, refine(IMAGE, ROUGH).mask.astype(int) * label)
    assert [c.label for c in result.contours] == [label]


def test_probabilities_of_one_class_or_several():
    soft = ndimage.gaussian_filter(ROUGH * 1.0, 3)
    assert dice(refine(IMAGE, soft).mask, TRUTH) > 0.98
    assert dice(refine(IMAGE, np.dstack([1 - soft, 0 * soft, soft])).mask == 2, TRUTH) > 0.98
    np.testing.assert_array_equal(refine(IMAGE, ROUGH * 1.0).mask, refine(IMAGE, ROUGH).mask)


def test_255_beside_other_labels_is_ignored_and_kept():
    mask = np.where(ndimage.binary_dilation(TRUTH, iterations=2), 255, 0).astype(np.uint8)
    mask[ndimage.binary_erosion(TRUTH, iterations=2)] = 15
    result = refine(IMAGE, mask)
    np.testing.assert_array_equal(result.mask, mask)
    assert [c.label for c in result.contours] == [15]
    assert 255 in {c.label for c in refine(IMAGE, mask, ignore=None, refiner=None).contours}


def test_an_empty_mask_stays_empty():
    result = refine(IMAGE, np.zeros_like(ROUGH, np.uint8))
    assert not result.mask.any()
    assert result.contours == []


def test_ten_thousand_pieces_all_survive():
    mask = np.tile(np.pad(np.ones((3, 3), bool), 2), (100, 100))
    assert len(refine(painted(mask), mask).contours) == 10_000


def test_noise_is_refined_or_refused():
    noise = np.random.default_rng(0).random((1500, 1500)) > 0.5
    assert refine(painted(noise[:96, :96]), noise[:96, :96]).mask.shape == (96, 96)
    with pytest.raises(ValueError, match="pieces and holes, over the limit"):
        refine(noise, noise)


def test_an_image_past_the_limit_is_refused_before_it_is_copied():
    huge = np.broadcast_to(np.uint8(0), (100_000, 100_000))
    with pytest.raises(ValueError, match="over the limit"):
        refine(huge, huge)
    assert limits.MAX_PIXELS >= 100e6


@pytest.mark.parametrize(
    ("image", "mask", "message"),
    [
        (IMAGE, ROUGH[1:], "shape"),
        (IMAGE.transpose(2, 0, 1), ROUGH, "shape"),
        (IMAGE, ROUGH * 9.0 - 4, "sigmoid"),
        (IMAGE, ROUGH * np.nan, "NaN"),
        (IMAGE * np.nan, ROUGH, "NaN"),
        (IMAGE, ROUGH * -3, "negative"),
        (
            IMAGE,
            ndimage.gaussian_filter(disc((96, 96), 48, 48, 30) * np.uint8(255), 4),
            "soft grey",
        ),
    ],
)
def test_bad_input_names_its_cause(image, mask, message):
    with pytest.raises(ValueError, match=message):
        refine(image, mask)

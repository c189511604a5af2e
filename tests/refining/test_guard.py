import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import points_in_poly

from tcrefine import refine
from tcrefine.io.records import Record
from tcrefine.metrics import dice
from tcrefine.refining.guard import supported
from tcrefine.refining.volumes import refine_volume
from tests.drawn import disc, flower, painted

TRUTH = flower()
SHIFTED = np.roll(TRUTH, 3, 0)


def mottled(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 6)


@pytest.mark.parametrize("contrast", [1, 0.05])
def test_a_move_onto_an_edge_is_taken_and_a_move_off_it_is_not(contrast):
    image = contrast * painted(TRUTH)
    np.testing.assert_array_equal(supported(image, SHIFTED, TRUTH), TRUTH)
    np.testing.assert_array_equal(supported(image, TRUTH, SHIFTED), TRUTH)


def test_only_the_part_of_a_change_that_the_image_supports_is_taken():
    truth = disc((300, 300), 150, 150, 120)
    holed = truth & ~disc(truth.shape, 150, 150, 16)
    np.testing.assert_array_equal(supported(painted(truth), holed, truth), truth)
    bitten = truth & ~disc(truth.shape, 30, 150, 25)
    swollen = truth | (disc(truth.shape, 150, 150, 124) & (np.arange(300) > 90))
    np.testing.assert_array_equal(supported(painted(truth), bitten, swollen), truth)


def test_a_large_image_with_wide_edges_is_judged_at_the_scale_of_the_change():
    truth = disc((1000, 1000), 500, 500, 300)
    noise = np.random.default_rng(0).normal(0, 0.05, truth.shape)
    image = (0.3 + 0.4 * ndimage.gaussian_filter(1.0 * truth, 6) + noise).astype(np.float32)
    assert supported(image[..., None], np.roll(truth, 20, 0), truth) is truth


@pytest.mark.parametrize("given", [TRUTH, ndimage.gaussian_filter(1.0 * TRUTH, 3)])
def test_a_mask_that_the_image_says_nothing_about_stays(refiner, given):
    result = refine(mottled(TRUTH.shape), given, refiner=refiner)
    np.testing.assert_array_equal(result.mask, given > 0.5)
    (contour,) = result.contours
    assert contour.status == "ok"
    inside = points_in_poly(np.argwhere(np.ones_like(TRUTH))[:, ::-1], contour.points)
    np.testing.assert_array_equal(inside, result.mask.ravel())
    assert (
        dice(refine(mottled(TRUTH.shape), given, refiner=refiner, guard=False).mask, result.mask)
        < 1
    )


@pytest.mark.parametrize("radius", [2.5, 3, 5, 8])
@pytest.mark.parametrize("noise", [0, 8])
def test_exact_small_objects_keep_their_pixels_and_their_area(radius, noise):
    centres = [(x + 0.3, y - 0.4) for x in (12, 32, 52) for y in (12, 32, 52)]
    mask = np.any([disc((64, 64), x, y, radius) for x, y in centres], 0)
    image = 60 + 120 * mask + np.random.default_rng(0).normal(0, noise, mask.shape)
    result = refine(np.uint8(image), mask)
    np.testing.assert_array_equal(result.mask, mask)
    assert sum(c.area for c in result.contours) == pytest.approx(mask.sum(), abs=9)


def test_an_outline_at_the_foot_of_a_glow_stays():
    mask = disc((64, 64), 30.3, 33.1, 13)
    glow = ndimage.gaussian_filter(200.0 * disc((64, 64), 30.3, 33.1, 10.5), 2)
    np.testing.assert_array_equal(refine(np.uint8(10 + glow), mask).mask, mask)


def test_resampling_a_volume_changes_no_voxel_of_a_good_mask():
    mask = np.dstack([TRUTH, np.roll(TRUTH, 2, 0)])
    scan = Record.of_array(np.dstack([mottled(TRUTH.shape)] * 2), (1, 1.3, 5))
    np.testing.assert_array_equal(refine_volume(scan, mask, "photo"), mask)

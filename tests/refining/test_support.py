import numpy as np
import pytest
from scipy import ndimage

from tcrefine import refine
from tcrefine.metrics import dice
from tcrefine.refining.support import is_unfounded
from tests.drawn import disc, flower, painted

TRUTH = flower()
SHIFTED = np.roll(TRUTH, 3, 0)


def mottled(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 6)


@pytest.mark.parametrize("contrast", [1, 0.05])
def test_a_move_onto_an_edge_is_founded_and_a_move_off_it_is_not(contrast):
    image = contrast * painted(TRUTH)
    assert not is_unfounded(image, SHIFTED, TRUTH)
    assert is_unfounded(image, TRUTH, SHIFTED)


def test_mending_one_part_of_a_good_mask_is_founded():
    truth = disc((300, 300), 150, 150, 120)
    assert not is_unfounded(painted(truth), truth & ~disc(truth.shape, 150, 150, 16), truth)


def test_a_large_image_with_wide_edges_is_judged_at_the_scale_of_the_change():
    truth = disc((1000, 1000), 500, 500, 300)
    noise = np.random.default_rng(0).normal(0, 0.05, truth.shape)
    image = (0.3 + 0.4 * ndimage.gaussian_filter(1.0 * truth, 6) + noise).astype(np.float32)
    assert not is_unfounded(image[..., None], np.roll(truth, 20, 0), truth)


@pytest.mark.parametrize("options", [{}, {"distance": "image"}])
def test_a_hard_mask_that_the_image_says_nothing_about_stays(refiner, options):
    result = refine(mottled(TRUTH.shape), TRUTH, refiner=refiner, **options)
    assert dice(result.mask, TRUTH) > 0.99
    assert [contour.status for contour in result.contours] == ["ok"]

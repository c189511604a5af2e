import numpy as np
import pytest
import shapely
import torch
from scipy import ndimage

from tcrefine import TCGeodesicRefiner, refine
from tcrefine.metrics import dice
from tests.drawn import disc, filled_contours, painted


def pairs(rows=2, columns=3):
    """Pairs of discs that are pressed together, with numbers that are not in order."""
    left, right = disc((40, 56), 18, 20, 12), disc((40, 56), 37, 20, 12)
    pair = np.where(np.arange(56) < 28, left, 2 * right)
    count = rows * columns
    offsets = np.kron(2 * np.arange(count).reshape(rows, columns), np.ones_like(pair))
    numbers = np.r_[0, 1000 + 7 * np.random.default_rng(0).permutation(2 * count)]
    labels = np.tile(pair, (rows, columns))
    return numbers[(labels + offsets) * (labels > 0)].astype(np.uint16)


TRUTH = pairs()
ROUGH = np.roll(TRUTH, (2, 1), (0, 1))
NUMBERS = np.unique(TRUTH)[1:].tolist()


@pytest.mark.parametrize("stained", [False, True])
def test_touching_instances_improve_and_neither_merge_nor_part(refiner, stained):
    colours = np.tile(1 + (np.arange(56) >= 28), 3) if stained else 1
    result = refine(painted((TRUTH > 0) * colours), ROUGH, refiner=refiner)
    assert result.mask.dtype == np.uint16
    assert [(c.label, c.status) for c in result.contours] == [(n, "ok") for n in NUMBERS]
    for n in NUMBERS:
        assert dice(result.mask == n, n == TRUTH) > 0.95 > 0.9 > dice(n == ROUGH, n == TRUTH)
    assert result.mask[ndimage.binary_erosion(TRUTH > 0, iterations=2) & (ROUGH > 0)].all()


def test_contours_fill_to_their_instances_and_do_not_overlap(refiner):
    result = refine(painted(TRUTH > 0, noise=0.1), ROUGH, refiner=refiner)
    for n in NUMBERS:
        inside = filled_contours(result.contours, TRUTH.shape, n)
        np.testing.assert_array_equal(inside, result.mask == n)
    shapes = [shapely.Polygon(c.points) for c in result.contours if not c.is_hole]
    assert shapely.union_all(shapes).area == pytest.approx(sum(s.area for s in shapes), abs=0.01)


def test_an_instance_that_the_image_denies_still_survives(refiner):
    mask = TRUTH.copy()
    mask[36:43, 52:59], mask[0, 0] = 5, 6
    result = refine(painted(TRUTH > 0), mask, refiner=refiner)
    np.testing.assert_array_equal(np.unique(result.mask), np.unique(mask))


def test_the_work_follows_the_instances_and_not_the_image():
    mask = np.pad(TRUTH, ((0, 500), (0, 500)))
    mask[disc(mask.shape, 640, 550, 12)] = NUMBERS[0]  # one number, used twice
    refiner, seen = TCGeodesicRefiner(), []
    refiner.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].numel()))
    result = refine(painted(mask > 0), mask, refiner=refiner)
    assert sum(seen) < 13 * 80**2
    assert [c.label for c in result.contours] == [NUMBERS[0], *NUMBERS]


def test_threads_do_not_change_the_result(two_threads):
    both = refine(painted(TRUTH > 0), ROUGH).mask
    torch.set_num_threads(1)
    np.testing.assert_array_equal(both, refine(painted(TRUTH > 0), ROUGH).mask)


def test_maps_and_landmarks_keep_their_place_on_the_image():
    image, alignment = painted(TRUTH > 0), np.zeros(TRUTH.shape)
    alignment[40:] = 1  # no curve can meet this
    strict = TCGeodesicRefiner(alignment=alignment, relax_alignment=False)
    contours = refine(image, TRUTH, refiner=strict, landmarks=[(130, 20)]).contours
    assert [c.status == "ok" for c in contours] == [c.points[:, 1].mean() < 40 for c in contours]
    with pytest.raises(ValueError, match="this image needs"):
        refine(image, TRUTH, alignment=np.zeros((500, 500)))
    with pytest.raises(ValueError, match="outside the image"):
        refine(image, TRUTH, landmarks=[(500, 20)])


def test_labels_that_cover_the_image_leave_no_background(refiner):
    squares = np.kron(np.arange(1, 13).reshape(3, 4), np.ones((24, 24), int))
    image = painted(disc(squares.shape, 48, 36, 20), noise=0.1)
    found = refine(image, squares, refiner=refiner).mask
    np.testing.assert_array_equal(np.unique(found), np.unique(squares))

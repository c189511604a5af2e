import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.morphology import thin

from tcrefine.geometry.pieces import find_pieces, largest_piece, paste
from tcrefine.geometry.scribbles import joined_skeleton
from tcrefine.geometry.skeleton import as_wall, skeleton_of
from tests.geometry.counting import count_pieces

SEEDS = st.integers(0, 10_000)


def blobs(seed, smoothness=3):
    return (
        ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(50, 60)), smoothness) > 0
    )


@given(SEEDS)
def test_thinning_equals_scikit_images(seed):
    np.testing.assert_array_equal(skeleton_of(blobs(seed), 0), thin(blobs(seed)))


@given(SEEDS, st.integers(0, 40))
def test_a_trimmed_wall_is_one_4_connected_piece(seed, trim):
    region = np.pad(largest_piece(blobs(seed)), 2)
    wall = as_wall(skeleton_of(region, trim), region)
    assert ndimage.label(wall)[1] == 1
    assert wall.sum() >= 2


def test_trimming_shortens_each_tip_by_its_length():
    line = np.zeros((5, 40), bool)
    line[2, 5:35] = True
    assert np.flatnonzero(skeleton_of(line, 4)[2]).tolist() == list(range(9, 31))


@given(SEEDS)
def test_pieces_less_holes_rebuild_the_mask(seed):
    mask = blobs(seed, 1.5)
    pieces, specks = find_pieces(mask, lambda area: 3)
    total = sum((1 - 2 * p.is_hole) * paste(p.region, p, mask.shape) for p in pieces)
    np.testing.assert_array_equal(total[~specks], mask[~specks])
    assert len(pieces) <= count_pieces(mask)


def test_dots_and_thick_strokes_become_one_thin_skeleton():
    scribble = np.zeros((40, 60), bool)
    scribble[5:12, 5:30] = scribble[30, 10] = scribble[33:36, 50:53] = True
    skeleton = joined_skeleton(scribble)
    assert ndimage.label(skeleton, np.ones((3, 3)))[1] == 1
    assert skeleton[30, 10]
    assert not ndimage.binary_erosion(skeleton).any()

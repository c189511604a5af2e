import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.geometry.doubt import Doubt, without_doubtful
from tcrefine.geometry.pieces import _boxes, find_pieces
from tests.drawn import disc


@given(st.integers(0, 1000))
def test_boxes_are_scipys(seed):
    labels, _ = ndimage.label(np.random.default_rng(seed).random((17, 23)) > 0.5)
    assert _boxes(labels) == ndimage.find_objects(labels)


def test_an_unsupported_hole_is_filled_and_an_unsupported_ring_is_emptied():
    solid, hole = disc((60, 120), 30, 30, 25), disc((60, 120), 30, 30, 8)
    ring = disc((60, 120), 90, 30, 20) & ~disc((60, 120), 90, 30, 10)
    mask = solid & ~hole | ring
    pieces, specks = find_pieces(mask, lambda area: 3)

    def kept(vouched, least_share=0.0):
        return without_doubtful(mask, pieces, specks, Doubt(vouched, None, least_share))

    np.testing.assert_array_equal(kept(solid & ~hole), solid)
    np.testing.assert_array_equal(kept(np.zeros_like(mask)), mask)
    np.testing.assert_array_equal(kept(np.ones_like(mask), 1), solid)
    np.testing.assert_array_equal(kept(np.ones_like(mask), 0.1), solid | ring)

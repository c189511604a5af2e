import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.geometry.pieces import _boxes, erased, find_pieces, unsupported
from tests.drawn import disc


@given(st.integers(0, 1000))
def test_boxes_are_scipys(seed):
    labels, _ = ndimage.label(np.random.default_rng(seed).random((17, 23)) > 0.5)
    assert _boxes(labels) == ndimage.find_objects(labels)


def test_an_unsupported_hole_is_filled_and_an_unsupported_ring_is_emptied():
    solid, hole = disc((60, 120), 30, 30, 25), disc((60, 120), 30, 30, 8)
    ring = disc((60, 120), 90, 30, 20) & ~disc((60, 120), 90, 30, 10)
    mask = solid & ~hole | ring
    pieces, _ = find_pieces(mask, lambda area: 3)
    np.testing.assert_array_equal(erased(mask, unsupported(pieces, mask, solid & ~hole)), solid)
    assert unsupported(pieces, mask, np.zeros_like(mask)) == []

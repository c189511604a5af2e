"""Finding shapes in labels, and giving them to any result."""

import numpy as np
import pytest
from scipy import ndimage

from tcrefine.geometry.shapes import Shapes, broken_shapes, nesting_in, shapes_in, with_shapes
from tests.drawn import disc

SIZE = (48, 64)


def heart(n=0):
    """1 lies beside the ring 2, which holds 3."""
    labels = 1 * disc(SIZE, 18, 24, 10)
    labels[disc(SIZE, 38, 24 + n % 3, 14)] = 2
    labels[disc(SIZE, 38, 24 + n % 3, 9)] = 3
    return labels


def test_a_shape_is_assumed_only_where_enough_labels_all_show_it():
    assert nesting_in(map(heart, range(4)), 4) == {}
    assert nesting_in(map(heart, range(5)), 4) == {2: [3]}
    assert nesting_in([*map(heart, range(9)), heart() * (heart() != 2)], 4) == {}
    assert shapes_in(map(heart, range(19)), 4, {2: [3]}) == Shapes({2: [3]})
    assert shapes_in(map(heart, range(20)), 4, {2: [3]}) == ({2: [3]}, (1, 2, 3), (1, 2, 3))
    assert shapes_in(map(heart, range(20)), 4, {}) == ({}, (1, 2, 3), (1, 3))
    second, crumb = (heart() + disc(SIZE, 58, 5, radius) for radius in (4, 1))
    assert shapes_in([*map(heart, range(30)), second], 4, {}).connected == (2, 3)
    assert shapes_in([*map(heart, range(30)), crumb], 4, {}).connected == (1, 2, 3)
    assert shapes_in([np.dstack([heart()] * 3)] * 4, 4, {}).connected == (1, 2, 3)


@pytest.mark.parametrize("slices", [(), (5,)])
@pytest.mark.parametrize("seed", range(12))
def test_any_result_gets_the_promised_shapes_or_says_which_it_lacks(seed, slices):
    draw = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(draw.normal(size=(4, *SIZE, *slices)), 2, axes=(1, 2))
    truth = np.dstack([heart()] * slices[0]) if slices else heart()
    given = (np.moveaxis(np.eye(4)[truth], -1, 0) + seed * 0.5 * noise).argmax(0)
    shapes = Shapes({2: [3]}, (1, 2, 3), (1, 2, 3))
    labels = with_shapes(given, shapes)
    broken, links = broken_shapes(labels, shapes), None if slices else np.ones((3, 3))
    assert seed > 6 or not broken
    assert seed > 0 or np.array_equal(labels, truth)
    for label, region in ((1, labels == 1), (2, labels >= 2), (3, labels == 3)):
        planes = np.moveaxis(np.atleast_3d(region), 2, 0)
        is_solid = all((ndimage.binary_fill_holes(plane) == plane).all() for plane in planes)
        assert label in broken or (ndimage.label(region, links)[1] == 1 and is_solid)
    beside = ndimage.maximum_filter(labels == 3, (3, 3, 1)[: labels.ndim])
    assert 2 in broken or (labels[beside] >= 2).all()


def test_a_stray_component_goes_to_the_class_around_it():
    labels = heart()
    labels[disc(SIZE, 18, 24, 3)] = 3
    np.testing.assert_array_equal(with_shapes(labels, Shapes({}, (3,))), heart())


def test_each_way_of_breaking_a_promise_is_named():
    shapes, labels = Shapes({2: [3]}, (1, 3), (1,)), heart()
    assert broken_shapes(labels, shapes) == broken_shapes(0 * labels, shapes) == {}
    assert broken_shapes(labels * (labels != 1), shapes) == {1: "is missing"}
    assert broken_shapes(labels + disc(SIZE, 58, 5, 3), shapes) == {1: "has several components"}
    assert broken_shapes(labels - disc(SIZE, 15, 24, 3), shapes) == {1: "has a hole"}
    labels[24, 47:] = 0
    assert broken_shapes(labels, shapes) == {2: "has an open ring"}

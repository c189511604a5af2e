import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

from tcrefine.metrics import (
    IGNORE,
    Truth,
    binary_scores,
    class_dice,
    difference,
    instance_scores,
    label_scores,
    mean_and_error,
    score_rows,
    shape_scores,
)
from tcrefine.metrics.instances import renumbered

LEFT = np.indices((20, 40))[1] < 20


@pytest.mark.parametrize(("shift", "boundary_f"), [(0, 1), (2, 1), (3, 0)])
def test_scores_of_a_shifted_half_plane(shift, boundary_f):
    moved = np.indices((20, 40))[1] < 20 + shift
    assert binary_scores(moved, LEFT) == pytest.approx(
        (40 / (40 + shift), 20 / (20 + shift), boundary_f, shift)
    )


def test_a_missed_object_scores_zero_and_the_diagonal():
    assert binary_scores(LEFT & False, LEFT) == (0, 0, 0, np.hypot(20, 40))


def test_ignored_pixels_count_for_nothing():
    labels = LEFT * 1
    labels[:, 20:25] = IGNORE
    assert label_scores((np.indices((20, 40))[1] < 24) * 1, labels).dice == 1


def test_a_volume_is_scored_on_its_labelled_slices_at_one_pixel():
    labels = np.dstack([LEFT & False, LEFT])
    (row,) = score_rows(np.roll(labels, 2, 1), labels)
    assert (row["slice"], row["boundary_f"]) == (1, 0)


def test_standard_error():
    assert mean_and_error([1, 3, 1, 3]) == pytest.approx((2, 3**-0.5))


def by_definition(mask, label, tolerance):
    overlap = 2 * (mask & label).sum() / (mask.sum() + label.sum())
    edges = [np.argwhere(m & ~ndimage.binary_erosion(m, border_value=1)) for m in (mask, label)]
    if not all(map(len, edges)):
        return overlap, overlap == 1, (overlap < 1) * np.hypot(*mask.shape)
    there, back = (cdist(*edges).min(axis) for axis in (1, 0))
    shares = [np.mean(there <= tolerance), np.mean(back <= tolerance)]
    return overlap, stats.hmean(shares), np.percentile(np.r_[there, back], 95)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.data(), array_shapes(min_dims=2, max_dims=2, max_side=9))
def test_all_classes_at_once_score_as_each_does_by_definition(data, shape):
    predicted, labels = (
        data.draw(arrays(np.int32, shape, elements=st.sampled_from(values)))
        for values in ([0, 1, 2, 0xFFFFFF], [0, 1, 2, 0xFFFFFF, IGNORE])
    )
    tolerance = data.draw(st.sampled_from([0, 1, 1.5, 2, 3.7, np.inf]))
    known = np.where(labels == IGNORE, 0, predicted)
    classes = {*known.flat, *labels.flat} - {0, IGNORE}
    each = [by_definition(known == c, labels == c, tolerance) for c in classes]
    expected = np.mean(each or [(1, 1, 0)], axis=0)
    found = label_scores(predicted, labels, tolerance)
    assert (found.dice, found.boundary_f, found.hd95) == pytest.approx(expected)
    assert Truth(labels, tolerance).scores(predicted) == pytest.approx(expected[:2])


def test_swapped_classes_have_no_dice_in_3d():
    labels = np.dstack([LEFT + 1] * 3)
    assert class_dice(3 - labels, labels) == {1: 0, 2: 0}


def disc(radius):
    return np.hypot(*(np.indices((140, 140)) - 70.3)) < radius


def test_shape_errors_are_those_of_the_true_figures():
    assert shape_scores(disc(55), disc(50)) == pytest.approx((0.21, 0.1, 1), abs=0.005)
    assert shape_scores(disc(50) ^ disc(25), disc(50)) == pytest.approx((0.25, 0.5, 0), abs=0.005)


def test_a_perimeter_has_no_staircase():
    y, x = np.abs(np.indices((140, 140)) - 69.5)
    assert shape_scores(x + y < 40 * 2**0.5, np.maximum(x, y) < 40).perimeter_error < 0.01


def test_shapes_are_scored_where_a_map_is_empty():
    assert shape_scores(disc(0), disc(0)) == (0, 0, 1)
    assert shape_scores(disc(9), disc(0)) == shape_scores(disc(0), disc(9)) == (1, 1, 0)


def test_instances_are_matched_by_overlap():
    labels = np.repeat([[1, 2, 3, 0]], 10, axis=1)
    # IoUs of 1, 0.7 and just 0.5, which is no match; and a find on the background
    predicted = np.repeat([[9, 0, 1, 4, 0, 2]], [10, 3, 7, 5, 5, 10], axis=1)
    assert instance_scores(predicted, labels) == pytest.approx(
        (2 / 5, (4 * 2 / 5 + 5 * 1 / 6) / 9, 1, 2, 2)
    )
    assert renumbered(predicted, labels)[0, [0, 10, 15, 20, 30]].tolist() == [1, 0, 2, 6, 5]


def test_a_find_on_unknown_pixels_is_not_false():
    labels = np.array([[1, 1, IGNORE, IGNORE, IGNORE, 0, 0]])
    assert instance_scores(np.array([[5, 5, 5, 2, 2, 2, 0]]), labels) == (1, 1, 0, 0, 1)


def test_instances_are_scored_where_a_map_is_empty():
    assert instance_scores(disc(0), disc(0)) == (1, 1, 0, 0, 0)
    assert instance_scores(disc(9), disc(0)) == (0, 0, 0, 1, 0)
    assert instance_scores(disc(0), disc(9)) == (0, 0, 1, 0, 0)


def test_a_hundred_thousand_objects_need_no_table_of_all_pairs():
    labels = np.arange(1, 100_001).reshape(250, 400)
    assert instance_scores(labels[::-1], labels) == (1, 1, 0, 0, 100_000)


def test_one_seed_has_students_interval():
    changes = np.array([[0.1, 0.3, -0.1, 0.2, 0.05]])
    expected = stats.ttest_1samp(changes[0], 0).confidence_interval()
    assert difference(changes, np.arange(5))[2:] == pytest.approx(expected)


def test_a_tie_has_no_error_and_one_file_an_unknown_one():
    tie = difference(np.zeros((3, 4)), np.arange(4))
    assert tie == (0, 0, 0, 0)
    assert {type(value) for value in tie} == {float}
    alone = difference(np.array([[0.1, 0.2], [0.3, 0.4]]), np.array(["a", "a"]))
    assert alone == pytest.approx((0.25, np.nan, np.nan, np.nan), nan_ok=True)

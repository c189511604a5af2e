import numpy as np
import pytest

from tcrefine.metrics import IGNORE, binary_scores, label_scores, mean_and_error, score_rows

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

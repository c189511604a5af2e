import numpy as np

from tcrefine.geometry.enclosure import enclosures, members
from tests.drawn import disc

SIZE = (70, 100)


def ring(radius):
    return disc(SIZE, 60, 35, radius)


def heart():
    """The right ventricle only touches the muscle, which surrounds the left."""
    return np.where(ring(24), 2 + ring(16), disc(SIZE, 34, 35, 18))


def test_a_class_that_only_touches_another_is_not_within_it():
    assert enclosures([heart()]) == {2: [3]}
    assert enclosures([np.where(np.arange(100) < 60, 1, 2) * ring(24)]) == {}
    assert enclosures([np.zeros(SIZE, int)]) == {}


def test_classes_nest_to_any_depth_whatever_their_numbers():
    nested = enclosures([np.array([0, 5, 1, 3])[1 * ring(30) + ring(20) + ring(10)]])
    assert (nested, members(5, nested)) == ({1: [3], 5: [1]}, [5, 1, 3])


def test_a_volume_is_judged_within_its_slices_and_a_few_open_ones_do_not_count():
    base = np.where(np.arange(100) > 70, 3 * ring(16), heart())
    assert enclosures([np.dstack([base, heart(), heart()])]) == {2: [3]}
    assert enclosures([base]) == {}

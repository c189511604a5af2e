import math

import numpy as np
import pytest
import shapely
from scipy.special import ellipe

from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.perimeter import smooth_length

CENTRE = 60.3 + 59.6j


def frame(degrees):
    """Each pixel's place, as a complex number, in a frame turned about `CENTRE`."""
    y, x = np.indices((120, 120))
    return (x + 1j * y - CENTRE) * np.exp(-1j * np.radians(degrees))


def contours(mask):
    return [Contour(r, 1, signed_area(r) < 0, math.nan, "ok") for r in level_lines(mask - 0.5)]


def ellipse_length(a, b):
    return 4 * a * ellipe(1 - (b / a) ** 2)


@pytest.mark.parametrize("degrees", [0, 20, 45, 77])
@pytest.mark.parametrize(("a", "b"), [(10, 10), (13, 13), (50, 50), (15, 10), (30, 10), (50, 20)])
def test_an_ellipses_perimeter_is_within_one_percent(a, b, degrees):
    z = frame(degrees)
    (contour,) = contours(np.hypot(z.real / a, z.imag / b) < 1)
    assert contour.perimeter == pytest.approx(ellipse_length(a, b), rel=0.01)
    assert contour.centroid == pytest.approx((CENTRE.real, CENTRE.imag), abs=0.15)


@pytest.mark.parametrize("degrees", [0, 10, 20, 30, 40, 45])
@pytest.mark.parametrize("side", [30, 40, 70])
def test_a_turned_squares_perimeter_is_within_one_percent(side, degrees):
    z = frame(degrees)
    (contour,) = contours(np.maximum(abs(z.real), abs(z.imag)) < side / 2)
    assert contour.perimeter == pytest.approx(4 * side, rel=0.01)


def test_the_perimeter_follows_pixels_that_are_not_square():
    (contour,) = contours(abs(frame(0)) < 20)
    assert smooth_length(contour.points, (3, 1)) == pytest.approx(ellipse_length(60, 20), rel=0.01)


def test_area_and_centroid_agree_with_shapely_for_holes_and_specks_too():
    found = contours(np.random.default_rng(0).random((30, 30)) < 0.6)
    assert any(contour.is_hole for contour in found)
    for contour in found:
        polygon = shapely.Polygon(contour.points)
        assert contour.area == pytest.approx(polygon.area)
        assert contour.centroid == pytest.approx(polygon.centroid.coords[0])
        assert 0.6 * polygon.length < contour.perimeter < 1.1 * polygon.length

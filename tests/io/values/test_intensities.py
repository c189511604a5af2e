import numpy as np
import pytest

from tcrefine.io.values.intensities import unit_range
from tests.drawn import disc

DISC = disc((64, 64), 30, 32, 14)
SCENE = 200 + 600 * DISC + np.random.default_rng(0).normal(0, 20, DISC.shape)


@pytest.mark.parametrize(
    ("values", "stray"),
    [
        (SCENE.astype(np.uint16), 1024),
        (SCENE.astype(np.uint16), 65535),
        (SCENE / 1000, 40),
        (SCENE - 500, 1e6),
        (SCENE, -9999),
        ((SCENE + 30_000).astype(np.uint16), 0),
    ],
)
def test_one_stray_pixel_changes_nothing_else(values, stray):
    changed = values.copy()
    changed[0, 0] = stray
    np.testing.assert_array_equal(unit_range(changed)[1:], unit_range(values)[1:])


@pytest.mark.parametrize(("gain", "offset"), [(1, 40_000), (1e-2, 290), (1e-6, 0.5), (1e-3, 1e9)])
def test_a_narrow_range_on_a_large_offset_fills_the_whole(gain, offset):
    expected = (SCENE - SCENE.min()) / np.ptp(SCENE)
    np.testing.assert_allclose(unit_range(SCENE * gain + offset), expected, atol=1e-5)


@pytest.mark.parametrize("mark", [-9999, -32768, np.finfo(np.float32).min, 1e20])
def test_an_undeclared_no_data_value_does_not_flatten_the_rest(mark):
    values = SCENE.astype(np.float32)
    values[:9] = mark
    np.testing.assert_allclose(unit_range(values)[9:], SCENE[9:] / 1023, atol=1e-6)


@pytest.mark.parametrize("white", [1, 255, 1023, 4095, 65535])
def test_ordinary_values_are_divided_by_their_depth(white):
    np.testing.assert_allclose(unit_range(SCENE / 1000 * white), SCENE / 1000, atol=1e-6)


def test_a_speck_on_noise_is_no_stray_but_one_on_a_scene_is():
    noise, scene = np.random.default_rng(0).normal(30_000, 5, DISC.shape), SCENE + 30_000
    expected = unit_range(scene)
    noise[:3, :3] = scene[:3, :3] = 40_000
    assert unit_range(noise)[3:].max() < 0.01
    np.testing.assert_array_equal(unit_range(scene)[3:], expected[3:])

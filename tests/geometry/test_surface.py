import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.geometry.surface import surface


@given(st.integers(0, 999), st.sampled_from([0, 0.7, 2]), st.sampled_from([-1, 1]))
def test_any_region_gives_a_watertight_surface_of_its_volume(seed, blur, side):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(12, 10, 6)), blur)
    region = noise > np.quantile(noise, 0.5 + seed % 5 / 10)
    mesh = surface(region, np.diag([side, 1.5, 10, 1]))
    merged = trimesh.Trimesh(mesh.vertices.astype(np.float32), mesh.faces)  # as STL stores it
    assert merged.is_volume
    assert merged.volume == pytest.approx(15 * region.sum(), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 9), (9, 9, 1)])
def test_the_thinnest_regions_keep_their_volume(shape):
    mesh = surface(np.ones(shape, bool), np.eye(4))
    assert mesh.is_volume
    assert mesh.volume == pytest.approx(np.prod(shape), rel=0.02)
    assert mesh.bounds.mean(0) == pytest.approx(np.subtract(shape, 1) / 2, abs=0.1)

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.networks.mosaics import mosaic_tile, roughness
from tcrefine.refiner.imaging.tiles import tiles
from tests.data.files import shown, spot


@given(st.integers(1, 300), st.integers(1, 300), st.integers(8, 90))
def test_the_tiles_weights_add_up_to_one_at_about_the_tiles_scale(height, width, side):
    total = torch.zeros(height, width)
    for rows, columns, weights in tiles((height, width), (side, side)):
        total[rows, columns] += weights
        assert min(side, height) <= len(weights) <= 1.15 * side + 1
    torch.testing.assert_close(total, torch.ones_like(total))


def test_a_mosaic_is_told_from_a_picture_with_more_pixels():
    pictures = [np.float32(shown(spot(n), n)[..., None] / 255) for n in range(25)]
    rough = [roughness(picture) for picture in pictures[:8]]
    usual = (48, 48, min(rough), max(rough))
    mosaic = np.vstack([np.hstack(pictures[n : n + 5]) for n in range(0, 25, 5)])
    assert mosaic_tile(mosaic, usual) == (48, 48)
    assert mosaic_tile(ndimage.zoom(pictures[9], (5, 5, 1), order=1), usual) is None

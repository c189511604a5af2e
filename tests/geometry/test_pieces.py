import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.geometry.doubt import Doubt, without_doubtful
from tcrefine.geometry.nearest import away_from
from tcrefine.geometry.outlines import outline_of, share_out
from tcrefine.geometry.pieces import find_pieces, paste
from tests.drawn import disc


def noise(seed, smoothness):
    field = np.random.default_rng(seed).normal(size=(37, 43))
    return ndimage.gaussian_filter(field, smoothness) > 0


@given(st.integers(0, 1000), st.sampled_from([0, 0.7, 1.5]))
def test_pieces_holes_and_specks_are_scipys(seed, smoothness):
    mask, eight = noise(seed, smoothness), np.ones((3, 3))
    mask[[3, 33], 3:40] = mask[3:34, [3, 39]] = True  # so that they nest
    inner, count = ndimage.label(mask, eight)
    outer, gaps = ndimage.label(~np.pad(mask, 1))
    parts = [(inner == n + 1, False) for n in range(count)]
    parts += [(outer[1:-1, 1:-1] == n + 1, True) for n in range(1, gaps)]
    pieces, specks = find_pieces(mask, lambda area: 3)
    large = [(cells, is_hole) for cells, is_hole in parts if cells.sum() >= 16]
    for piece, (cells, is_hole) in zip(pieces, large, strict=True):
        filled = ndimage.binary_fill_holes(cells, eight if is_hole else None)
        np.testing.assert_array_equal(paste(piece.region, piece, mask.shape), filled)
        assert piece.is_hole == is_hole
    np.testing.assert_array_equal(specks, sum(cells for cells, _ in parts if cells.sum() < 16))


@given(st.integers(0, 1000), st.sampled_from([0.002, 0.05, 0.6]))
def test_the_nearest_seeds_are_scipys(seed, density):
    seeds = np.random.default_rng(seed).random((29, 31)) < density
    seeds[seed % 29, seed % 31] = True
    nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)[1]
    np.testing.assert_array_equal(away_from(seeds), (np.indices(seeds.shape) - nearest)[::-1])


@given(st.integers(0, 1000), st.sampled_from([1.5, 4, 9.5]))
def test_a_band_holds_the_nodes_within_its_width_that_are_nearest_to_its_outline(seed, width):
    pieces, _ = find_pieces(noise(seed, 1.5), lambda area: width)
    outlines = [outline_of(piece.region) for piece in pieces]
    corners = [o.corners + p.origin for o, p in zip(outlines, pieces, strict=True)]
    everyone, first = np.concatenate(corners), 0
    for piece, own, share in zip(pieces, corners, share_out(pieces, outlines), strict=True):
        grid = np.argwhere(np.ones_like(share.near))[:, ::-1]
        squared = ((grid[:, None] + piece.origin - everyone) ** 2).sum(2)
        near = squared[:, first : first + len(own)].min(1) <= width**2
        nearest, first = squared.argmin(1) - first, first + len(own)
        held = near & (nearest >= 0) & (nearest < len(own))
        np.testing.assert_array_equal(share.near.ravel(), near)
        np.testing.assert_array_equal(share.nodes, grid[held])
        np.testing.assert_array_equal(share.nearest, nearest[held])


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

"""No curve takes ground from beyond its band, however narrow the passage that leads there."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine import TCGeodesicRefiner, refine
from tcrefine.functional import closed_geodesic
from tcrefine.geometry.band import lay_out
from tcrefine.geometry.closed import find_curve
from tcrefine.refiner.options import Options
from tests.drawn import MODELS, disc, hard_logits, image_tensor, painted, relative_slope_error


def slit(side, x, y, angle, width):
    """A ray from (x, y)."""
    rows, columns = np.indices((side, side))
    turned = (columns - x + 1j * (rows - y)) * np.exp(-1j * angle)
    return (turned.real > 0) & (np.abs(turned.imag) < width / 2)


def horseshoe(side=120, bay=26, mouth=3.0, angle=0.4):
    shape, middle = (side, side), side / 2
    ring = disc(shape, middle, middle, 0.42 * side) & ~disc(shape, middle, middle, bay)
    return ring & ~slit(side, middle, middle, angle, mouth)


def awkward(seed, side=96):
    """Bays behind mouths, lobes behind necks, and gaps; as pieces or holes, and on the border."""
    random, shape = np.random.default_rng(seed), (side, side)
    mask = disc(shape, *random.uniform(0.4, 0.6, 2) * side, random.uniform(0.3, 0.5) * side)
    for _ in range(random.integers(1, 4)):
        x, y = random.uniform(0.25, 0.75, 2) * side
        mask &= ~disc(shape, x, y, random.uniform(0.08, 0.22) * side)
        mask &= ~slit(side, x, y, random.uniform(0, 7), random.uniform(1, 5))
        mask |= disc(shape, x, y, random.choice([0, 0, 0.05]) * side)
    return mask != random.choice([False, True])


def depth(mask):
    """From each pixel to the other side, to which the image's border belongs for a piece."""
    inside = ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]
    return np.where(mask, inside, ndimage.distance_transform_edt(~mask))


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(MODELS), st.sampled_from([2, 4, 7]), st.booleans())
def test_no_pixel_beyond_the_band_changes_side_whatever_the_cost(seed, model, width, marked):
    mask = awkward(seed)
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=mask.shape), 3)
    cost = torch.from_numpy(np.exp(8 * noise))[..., None].expand(-1, -1, 16)
    landmarks = np.argwhere(mask & (depth(mask) > 2))[:1, ::-1] if marked else None
    with warnings.catch_warnings(action="ignore"):  # a piece with no curve must keep its pixels too
        found, _ = closed_geodesic(
            cost, torch.from_numpy(mask), model=model, band_width=width, landmarks=landmarks
        )
    assert depth(mask)[(found > 0.5).numpy() != mask].max(initial=0) <= width + 1.5


@given(st.integers(0, 10**6), st.sampled_from(MODELS), st.sampled_from([1, 2]))
@torch.no_grad()
def test_a_learned_score_moves_no_pixel_further_than_a_band_in_each_round(seed, model, rounds):
    mask, refiner = awkward(seed), TCGeodesicRefiner(features=2, band_width=4)
    torch.manual_seed(seed)
    torch.nn.init.normal_(refiner.score.out.weight, std=0.1)
    features = torch.randn(1, 2, 12, 12)
    out = refiner(
        hard_logits(mask), image_tensor(mask), features=features, model=model, rounds=rounds
    )
    moved = (out.mask[0, 0] > 0.5).numpy() != mask
    assert depth(mask)[moved].max(initial=0) <= 4 * rounds + 1


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize(("bay", "mouth"), [(26, 3), (43, 2)])
def test_a_horseshoe_keeps_its_bay_and_gets_a_curve(refiner, model, hole, bay, mouth):
    mask = horseshoe(bay=bay, mouth=mouth) != hole
    result = refine(painted(mask), mask, refiner=refiner, model=model, guard=False)
    assert (result.mask != mask).sum() < 0.03 * horseshoe(bay=bay).sum()
    assert [contour.status for contour in result.contours] == ["ok"] * (1 + hole)


@pytest.mark.parametrize("model", MODELS)
@torch.no_grad()
def test_a_wide_band_on_a_grid_leaves_a_wider_bay_open(model):
    mask = horseshoe(side=320, bay=75, mouth=4)
    refiner = TCGeodesicRefiner(features=1, grid=256, band_width=32, rounds=2, model=model)
    out = refiner(hard_logits(mask), image_tensor(mask), features=torch.zeros(1, 1, 8, 8))
    assert depth(mask)[(out.mask[0, 0] > 0.5).numpy() != mask].max(initial=0) < 8


def test_a_source_in_a_bay_gives_a_curve_round_the_whole_piece():
    mask, options = horseshoe(), Options(band_width=4)
    (band,) = lay_out(mask, options.priors(mask.shape)).bands
    in_bay = np.hypot(*(band.corners - 60).T) < 31
    cost = np.where(in_bay, 0.1, 1)[np.nonzero(band.domain.admissible)[0]]
    assert find_curve(band, cost, options.search(), differentiable=False).status == "ok"


def test_the_gradient_of_a_tethered_curve_matches_central_differences():
    mask = torch.from_numpy(horseshoe(side=60, bay=12))
    weights = torch.rand(60, 60, dtype=torch.float64)

    def loss(cost):
        return (closed_geodesic(cost, mask, band_width=4)[0] * weights).sum()

    assert relative_slope_error(loss, 1 + torch.rand(60, 60, 16)) < 1e-4

import numpy as np
import pytest
import torch
from scipy import ndimage

from tcrefine.functional import closed_geodesic, path_energy
from tcrefine.solver import minimal_path
from tests.drawn import MODELS, dice_loss, disc, flower, relative_slope_error

VARIANTS = [{"model": model} for model in MODELS]
VARIANTS += [
    {"model": "elastica", "curvature_prior": np.linspace(-0.1, 0.2, 48) * np.ones((48, 1))}
]
MASK = torch.from_numpy(flower(48) & ~disc((48, 48), 24, 24, 5))


def random_cost():
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(48, 48, 16)), 1.5)
    return torch.from_numpy(np.exp(5 * noise))


@pytest.mark.parametrize("options", VARIANTS)
def test_path_energy_gradient_matches_central_differences(options):
    def energy(cost):
        return path_energy(cost, (5, 6, 0), (40, 38, 1), turning_radius=3, **options)

    assert relative_slope_error(energy, random_cost()) < 1e-4
    expected = minimal_path(
        random_cost().numpy(), (5, 6, 0), (40, 38, 1), turning_radius=3, **options
    )
    assert float(energy(random_cost())) == expected.energy


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("seed", range(2))
def test_closed_gradients_match_central_differences(options, seed):
    target = torch.from_numpy(flower(48, phase=1)).double()

    def solve(cost):
        return closed_geodesic(cost, MASK, band_width=4, **options)

    assert relative_slope_error(lambda c: solve(c)[1], random_cost(), seed=seed) < 1e-4
    assert (
        relative_slope_error(lambda c: dice_loss(solve(c)[0], target), random_cost(), seed=seed)
        < 1e-4
    )


@pytest.mark.parametrize("model", MODELS)
def test_energy_is_homogeneous_and_the_mask_ignores_scale(model):
    cost = random_cost().requires_grad_()
    mask, energy = closed_geodesic(cost, MASK, model=model)
    (of_energy,) = torch.autograd.grad(energy, cost, retain_graph=True)
    (of_area,) = torch.autograd.grad(mask.sum(), cost)
    assert (cost * of_energy).sum().item() == pytest.approx(energy.item())
    assert abs((cost * of_area).sum()) < 1e-6 * (cost * of_area).abs().sum()


@pytest.mark.parametrize("model", MODELS)
def test_the_curve_finds_a_circular_valley(model):
    y, x = np.indices((90, 100))
    radius = np.hypot(x - 52, y - 44)
    cost = torch.from_numpy(1 + 0.5 * (radius - 30) ** 2).float()[..., None].expand(-1, -1, 32)
    mask, energy = closed_geodesic(cost, torch.from_numpy(radius < 30), model=model, band_width=6)
    assert mask.dtype == energy.dtype == torch.float32
    assert float(mask.sum()) == pytest.approx(np.pi * 30**2, rel=0.01)
    assert ndimage.center_of_mass(mask.numpy()) == pytest.approx((44, 52), abs=0.1)
    assert 2 * np.pi * 30 < energy < 1.45 * 2 * np.pi * 30


def test_with_no_curve_the_mask_stays_and_the_loss_back_propagates():
    cost = random_cost()
    cost[24] = np.inf
    cost[22:27] = np.inf
    cost.requires_grad_()
    with pytest.warns(UserWarning, match="no_path"):
        mask, energy = closed_geodesic(cost, torch.from_numpy(flower(48)))
    (mask.sum() + energy).backward()
    assert torch.equal(mask > 0.5, torch.from_numpy(flower(48)))
    assert not cost.grad.any()


def test_an_empty_mask_back_propagates_zeros():
    cost = random_cost().requires_grad_()
    mask, energy = closed_geodesic(cost, torch.zeros(48, 48, dtype=torch.bool))
    (mask.sum() + energy).backward()
    assert not mask.any()
    assert not cost.grad.any()


def test_no_adjoint_state_is_kept_without_a_gradient(monkeypatch):
    from tcrefine.refiner import curves

    kept, attach = [], curves.attach
    monkeypatch.setattr(curves, "attach", lambda c, s: kept.append(s.pull_back) or attach(c, s))
    plain = closed_geodesic(random_cost(), MASK)[0]
    with torch.no_grad():
        closed_geodesic(random_cost().requires_grad_(), MASK)
    assert torch.equal(plain, closed_geodesic(random_cost().requires_grad_(), MASK)[0])
    assert [state is None for state in kept] == [True, True, False]


@pytest.mark.parametrize(
    ("cost", "mask", "message"),
    [
        (-random_cost(), MASK, "positive"),
        (random_cost(), MASK[1:], "shape"),
        (random_cost(), MASK.float(), "bool"),
    ],
)
def test_bad_input_names_its_cause(cost, mask, message):
    with pytest.raises(ValueError, match=message):
        closed_geodesic(cost, mask)

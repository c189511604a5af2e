import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tcrefine.solver import minimal_path
from tests.drawn import MODELS

Y, X, ANGLE = np.meshgrid(np.arange(60), np.arange(80), np.arange(32) * np.pi / 16, indexing="ij")
FLAT = np.ones(X.shape)
WAVY = (1.5 + np.sin(X / 7) * np.cos(Y / 5)) * (1 + 0.3 * np.cos(ANGLE - 1))
VARIANTS = [("rsf", None), ("dubins", None), ("elastica", None), ("elastica", 0.05)]
AGD_VALUES = [
    (FLAT, (10, 30, 0), (70, 30, 0), 5, (60.000, 64.941, 65.302, 71.266)),
    (FLAT, (20, 15, 0), (20, 45, np.pi), 10, (55.745, 47.878, 73.766, 51.476)),
    (WAVY, (10, 10, 0), (70, 50, np.pi / 2), 5, (116.566, 114.506, 134.074, 136.078)),
]


@pytest.mark.parametrize("variant", range(4))
@pytest.mark.parametrize(("cost", "source", "target", "radius", "energies"), AGD_VALUES)
def test_arrival_times_match_agd(cost, source, target, radius, energies, variant):
    model, prior = VARIANTS[variant]
    path = minimal_path(
        cost, source, target, model=model, turning_radius=radius, curvature_prior=prior
    )
    assert path.energy == pytest.approx(energies[variant], rel=1e-4)
    np.testing.assert_allclose(path.points[[0, -1], :2], [source[:2], target[:2]])
    assert np.hypot(*np.diff(path.points[:, :2], axis=0).T).max() < 1.5


def test_dubins_u_turn_follows_the_closed_form():
    points = minimal_path(
        FLAT, (20, 15, 0), (20, 45, np.pi), model="dubins", turning_radius=10
    ).points
    x, y = points[:, 0], points[:, 1]
    assert (
        np.abs(np.hypot(x - 20, y - np.clip(y, 25, 35)) - 10).max() < 2
    )  # ε = 0.1 widens turns by 15%
    assert np.hypot(np.diff(x), np.diff(y)).sum() == pytest.approx(10 * np.pi + 10, rel=0.06)


@pytest.mark.parametrize(("model", "bow"), [("rsf", 0.05), ("dubins", 1.25), ("elastica", 1.25)])
def test_a_slanted_path_stays_straight_between_pixel_centres(model, bow):
    angle = np.pi / 8
    points = minimal_path(
        FLAT, (10, 15, angle), (68, 39, angle), model=model, turning_radius=4
    ).points
    assert np.abs((points[:, :2] - (10, 15)) @ (-24, 58)).max() / np.hypot(24, 58) < bow


@given(st.integers(0, 31), st.integers(20, 44), st.sampled_from([6.0, 9.0]))
def test_dubins_turns_no_tighter_than_its_radius(k, y, radius):
    """The tolerance is 25%, on circles through points 6 pixels apart."""
    path = minimal_path(
        FLAT, (25, 30, 0), (50, y, k * np.pi / 16), model="dubins", turning_radius=radius
    )
    along = np.r_[0, np.hypot(*np.diff(path.points[:, :2], axis=0).T).cumsum()]
    z = np.interp(np.arange(0, along[-1], 1.0), along, path.points[:, 0] + 1j * path.points[:, 1])
    turn = np.abs(np.angle((z[12:] - z[6:-6]) / (z[6:-6] - z[:-12])))
    assert (2 * np.sin(turn) / np.abs(z[12:] - z[:-12])).max() < 1 / (0.75 * radius)


def test_a_stiff_elastica_has_no_kink():
    ends = (50, 85, 0), (100, 45, np.pi)
    path = minimal_path(np.ones((110, 135, 32)), *ends, model="elastica", turning_radius=24)
    along = np.r_[0, np.hypot(*np.diff(path.points[:, :2], axis=0).T).cumsum()]
    chords = np.diff(np.interp(np.arange(0, along[-1], 4), along, path.points[:, :2] @ (1, 1j)))
    turns = np.angle(chords[1:] / chords[:-1])
    assert np.abs(np.diff(turns)).max() < np.radians(8)


@given(st.floats(1e-6, 1e6), st.sampled_from(MODELS))
def test_energy_scales_with_the_cost(scale, model):
    cost, ends = WAVY[:30, :30, ::2], ((3, 4, 0), (25, 22, 1))
    expected = scale * minimal_path(cost, *ends, model=model).energy
    assert minimal_path(scale * cost, *ends, model=model).energy == pytest.approx(expected)


def test_a_huge_range_of_costs_loses_no_precision():
    cost = FLAT * 1e-4
    cost[:, :20] = 1e6
    near, far = (minimal_path(cost, (10, 30, 0), (x, 30, 0)).energy for x in (50, 70))
    assert near > 1e6
    assert far - near == pytest.approx(20e-4, rel=0.02)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("wall", [X == 40, X + Y == 70, X - Y == 10])
def test_no_edge_jumps_a_thin_wall(model, wall):
    path = minimal_path(
        np.where(wall, np.inf, 1), (10, 30, 0), (70, 30, 0), model=model, turning_radius=5
    )
    assert (path.status, path.energy, len(path.points)) == ("no_path", np.inf, 0)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("radius", [1.5, 10])
def test_tied_routes_are_not_averaged_into_an_obstacle(model, radius):
    cost = np.where(np.hypot(X - 40, Y - 30) < radius, np.inf, 1)
    x, y, _ = minimal_path(cost, (10, 30, 0), (70, 30, 0), model=model, turning_radius=3).points.T
    assert np.isfinite(cost[np.rint(y).astype(int), np.rint(x).astype(int), 0]).all()


def test_a_curvature_prior_may_be_a_number_a_map_or_an_array():
    def energy(prior):
        return minimal_path(
            FLAT,
            (20, 15, 0),
            (20, 45, np.pi),
            model="elastica",
            turning_radius=10,
            curvature_prior=prior,
        ).energy

    away = np.where(X > 60, -0.2, 0.05)  # differs only where the path never goes
    assert energy(away) == energy(away[..., 0]) == pytest.approx(energy(0.05))
    assert energy(0.05 + 1e-4 * np.sin(X * Y)) == pytest.approx(51.476, rel=0.005)
    assert energy(np.where(Y < 30, 0.05, -0.05)) > 1.2 * energy(0.05)


def test_a_path_to_its_own_source_is_one_point():
    path = minimal_path(FLAT, (5, 6, 0), (5, 6, 0))
    assert (path.energy, path.points.tolist()) == (0, [[5, 6, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": FLAT * 0}, "positive"),
        ({"cost": np.where(X == 3, np.nan, 1)}, "NaN"),
        ({"cost": FLAT[..., 0]}, r"\(H, W, K\)"),
        ({"cost": np.where(X == 10, np.inf, 1)}, "source is a forbidden state"),
        ({"target": (30, 70, 0)}, "outside the grid"),
        ({"target": (30, 30)}, "three finite numbers"),
        ({"model": "euler"}, "Unknown model 'euler'.*rsf"),
        ({"turning_radius": 0}, "turning_radius"),
        ({"curvature_prior": 0.1}, "elastica"),
        ({"model": "elastica", "curvature_prior": np.zeros((3, 3))}, "shape"),
        ({"solver": "gpu"}, "Unknown solver"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        minimal_path(**{"cost": FLAT, "source": (10, 30, 0), "target": (70, 30, 0), **change})


def test_agd_without_its_package_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "HFMpy", None)
    with pytest.raises(ImportError, match=r"3\.12.*pip install hfmpy"):
        minimal_path(FLAT, (10, 30, 0), (70, 30, 0), solver="agd")


def test_the_solver_needs_no_torch_and_a_second_process_compiles_nothing():
    minimal_path(FLAT, (10, 30, 0), (70, 30, 0))
    script = """
import sys, numpy as np
sys.modules.update(torch=None, skimage=None, PIL=None)
from numba.core import event
from tcrefine.solver import minimal_path
with event.install_recorder("numba:compile") as compiled:
    energy = minimal_path(np.ones((9, 9, 16)), (1, 4, 0), (7, 4, 0)).energy
print(round(energy, 6), len(compiled.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        "6.0",
        "0",
    ]

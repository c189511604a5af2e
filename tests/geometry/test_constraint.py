import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tcrefine.geometry.band import lay_out
from tcrefine.geometry.source import choose_cut
from tcrefine.refiner.options import checked_options
from tcrefine.solver.backtrack import backtrack
from tcrefine.solver.geodesic import solve_closed
from tests.drawn import MODELS, disc, flower


def solved(seed, model, alignment):
    options = checked_options(
        {
            "model": model,
            "alignment": alignment,
            "relax_alignment": False,
            "band_width": 8,
            "orientations": 32,
        }
    )
    (band,) = lay_out(flower(80, depth=0.1, phase=seed), options.priors((80, 80))).bands
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(90, 90)), 2)
    node, _ = np.nonzero(band.domain.admissible)
    cost = np.exp(8 * noise[tuple(band.domain.nodes[node].T)])
    return band, solve_closed(
        band.domain, cost, choose_cut(band, cost), model=options.search().model
    )


CASES = (st.integers(0, 1000), st.sampled_from(MODELS), st.sampled_from([0.3, 0.5, 0.75]))


@given(*CASES)
def test_every_visited_state_is_admissible(seed, model, alignment):
    band, geodesic = solved(seed, model, alignment)
    graph, states = geodesic.graph, geodesic.solution.order
    node = np.where(graph.node[states] == graph.arrival, graph.departure, graph.node[states]) - 1
    angle, prior = graph.orientation[states] * np.pi / 16, band.tangent_prior[node]
    assert (np.cos(angle) * prior[:, 0] + np.sin(angle) * prior[:, 1]).min() >= alignment - 1e-8


def chord_angles(band, geodesic):
    """How far each five-pixel chord of the path turns from the tangent prior."""
    points = backtrack(geodesic.graph, geodesic.solution, 2)[:, :2]
    along = np.r_[0, np.hypot(*np.diff(points, axis=0).T).cumsum()]
    z = np.interp(np.arange(0, along[-1], 0.5), along, points @ (1, 1j))
    nearest = np.abs(z[5:-5, None] - band.domain.nodes @ (1, 1j)).argmin(1)
    return np.abs(np.angle((z[10:] - z[:-10]) / (band.tangent_prior[nearest] @ (1, 1j))))


@pytest.mark.parametrize("model", MODELS)
def test_five_pixel_chords_meet_the_constraint_within_15_degrees_but_for_rare_drifts(model):
    def broken(alignment, bound):
        angles = np.concatenate([chord_angles(*solved(n, model, alignment)) for n in range(12)])
        return np.mean(angles > np.arccos(bound) + np.radians(15))

    assert broken(0.3, 0.3) == broken(0.5, 0.5) == 0
    assert broken(0.75, 0.75) < 0.015 < 0.03 < broken(None, 0.75)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"distance": "mask"},
        {"landmarks": [(40, 40)]},
        {"landmarks": [(38, 40), (42, 40)], "distance": "mask"},
    ],
)
def test_each_prior_of_a_disc_is_its_positive_tangent(options):
    (band,) = lay_out(disc((80, 80), 40, 40, 25), checked_options(options).priors((80, 80))).bands
    radial = (band.corners - 40.5) @ (1, 1j)
    assert np.abs(np.angle((band.tangent_prior @ (1, 1j)) / (1j * radial))).max() < 0.35


def test_image_edges_bend_the_riemannian_prior():
    from tcrefine.geometry.priors import image_tensor, riemannian_flow

    image, seeds = np.zeros((41, 61, 1)), np.zeros((41, 61), bool)
    seeds[20, 20] = True
    image[8:, 28:31] = 1  # a bar whose top end is the cheap way round
    np.testing.assert_allclose(
        riemannian_flow(seeds, image_tensor(0 * image))[:, 20, 40], (1, 0), atol=0.05
    )
    assert riemannian_flow(seeds, image_tensor(image))[1, 20, 40] > 0.5


def test_the_estimated_curvature_of_a_disc_is_its_inverse_radius():
    options = checked_options({"model": "elastica", "curvature_prior": "estimate"})
    (band,) = lay_out(disc((80, 80), 40, 40, 20), options.priors((80, 80))).bands
    assert np.mean(band.domain.curvature_prior) == pytest.approx(1 / 20, rel=0.1)


def test_neighbouring_bands_share_no_node():
    mask = disc((60, 90), 25, 30, 20) | disc((60, 90), 66, 30, 20)
    first, second = lay_out(mask, checked_options({"band_width": 9}).priors(mask.shape)).bands
    assert first.corners[:, 0].max() <= 46 <= second.corners[:, 0].min()
    assert not set(map(tuple, first.corners)) & set(map(tuple, second.corners))

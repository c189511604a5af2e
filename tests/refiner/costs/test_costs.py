import numpy as np
import pytest
import torch

from tcrefine.geometry.band import lay_out
from tcrefine.refiner.correction.doubt import vouched_for
from tcrefine.refiner.costs.nodes import gather_batch
from tcrefine.refiner.costs.paper import colour_misfit, field_with_curl, paper_cost
from tcrefine.refiner.costs.score import edge_score
from tcrefine.refiner.imaging.evidence import ColourEvidence, opponent_colours, place_pixels
from tcrefine.refiner.options import checked_options
from tests.drawn import disc, image_tensor, painted

DISC = disc((64, 64), 32, 32, 20)


def disc_states():
    (band,) = lay_out(
        DISC, checked_options({"alignment": None, "band_width": 5}).priors((64, 64))
    ).bands
    radial = np.repeat((band.corners - 32.5) @ (1, 1j), 16)
    tangency = np.cos(np.tile(np.arange(16) * np.pi / 8, len(band.corners)) - np.angle(1j * radial))
    return gather_batch([[band]], torch.zeros(1))[0], np.abs(np.abs(radial) - 20), tangency


def test_edge_score_is_high_along_an_edge_in_any_intensity_range():
    nodes, off_edge, tangency = disc_states()
    image, inside = image_tensor(DISC, noise=0)[0], torch.zeros(len(nodes.x), dtype=torch.bool)
    score = edge_score(image, nodes, inside)
    assert score[(off_edge < 0.5) & (np.abs(tangency) > 0.95)].min() > 0.7
    assert score[(off_edge > 3) | (np.abs(tangency) < 0.1)].max() < 0.35
    torch.testing.assert_close(
        edge_score(1000 * image + 7, nodes, inside), score, atol=0.01, rtol=0
    )


@pytest.mark.parametrize("colour_model", ["mixture", "histogram"])
def test_the_papers_cost_is_a_valley_for_the_positive_direction(colour_model):
    nodes, off_edge, tangency = disc_states()
    cost = paper_cost(image_tensor(DISC)[0], DISC, nodes, colour_model).numpy()
    assert off_edge[cost.argmin()] < 1
    assert tangency[cost.argmin()] > 0.9
    misfit = colour_misfit(painted(DISC), DISC, np.ones_like(DISC), colour_model)
    np.testing.assert_array_equal(misfit < 0, DISC)


def test_the_region_field_obeys_stokes():
    curl = disc((64, 64), 32, 32, 3) * 2.0
    x, y = field_with_curl(curl)
    side = np.r_[0.5, np.ones(19), 0.5]
    loop = (x[22, 22:43] + y[22:43, 42] - x[42, 22:43] - y[22:43, 22]) @ side
    assert loop == pytest.approx(curl.sum(), rel=0.01)


def test_colour_evidence_outvotes_a_shifted_mask():
    belief = torch.from_numpy(np.roll(DISC, 4, 1)).float()[None, None]
    places = place_pixels(opponent_colours(image_tensor(DISC)))
    _, table = ColourEvidence()(belief, places)
    np.testing.assert_array_equal(table.index_select(0, places.bins).view(64, 64) > 0, DISC)


def test_a_faint_pixel_is_judged_by_the_inputs_own_scale():
    given, corrected = torch.tensor([[[9.0, 1, 1, -1]]]), torch.tensor([[[3.0, 3, 6, 3]]])
    for scale in (1, 0.1):
        assert vouched_for(scale * given, corrected, doubt_faint=True).tolist() == [[[1, 0, 1, 0]]]
    assert vouched_for(given, corrected, doubt_faint=False).tolist() == [[[1, 1, 1, 0]]]

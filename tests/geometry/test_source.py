import numpy as np
import pytest
from scipy import ndimage

from tcrefine.geometry.band import lay_out
from tcrefine.geometry.closed import find_curve
from tcrefine.geometry.pieces import largest_piece
from tcrefine.geometry.source import choose_cut
from tcrefine.refiner.options import Options
from tests.drawn import disc

OPTIONS = Options(band_width=4)


@pytest.mark.parametrize("seed", range(4))
def test_no_cut_runs_past_the_tip_of_the_wall_that_it_aims_at(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(60, 60)), 1.5)
    mask = largest_piece(np.hypot(*(np.indices((60, 60)) - 30)) < 18 + 25 * noise)
    (band,) = lay_out(mask, OPTIONS.priors(mask.shape)).bands
    wall, overshoots = np.argwhere(band.wall)[:, ::-1] + 0.5, []
    for n in range(len(band.starts)):
        one = band._replace(starts=band.starts[[n]], start_normals=band.start_normals[[n]])
        if cut := choose_cut(one, None):
            overshoots.append(cut.inward - np.hypot(*(wall - band.domain.nodes[cut.node]).T).min())
    assert len(overshoots) > len(band.starts) / 4
    assert max(overshoots) < 1.5


def test_a_source_with_no_way_out_gives_way_to_another():
    mask = disc((60, 60), 30, 30, 20)
    (band,) = lay_out(mask, OPTIONS.priors(mask.shape)).bands
    source = choose_cut(band, None).node
    gap = np.hypot(*(band.domain.nodes - band.domain.nodes[source]).T)
    admissible = band.domain.admissible & ((gap == 0) | (gap > 3.2))[:, None]
    cost = np.where(gap == 0, 1e-3, 1)[np.nonzero(admissible)[0]]
    trapped = band._replace(domain=band.domain._replace(admissible=admissible))
    assert choose_cut(trapped, cost).node == source
    assert find_curve(trapped, cost, OPTIONS.search(), differentiable=False).status == "ok"

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tcrefine import GeodesicLoss
from tcrefine.inference.closer import box_around, joined
from tcrefine.refiner.costs.learned import mirrored_terms
from tcrefine.refiner.imaging.filters import at_corners
from tcrefine.refiner.outputs import RefinerOutput
from tests.drawn import flower


@given(st.integers(1, 300), st.integers(1, 300), st.randoms())
def test_a_box_holds_its_objects_and_at_least_half_of_each_side(height, width, random):
    objects = np.zeros((height, width), bool)
    for _ in range(random.randrange(3)):
        objects[random.randrange(height), random.randrange(width)] = True
    inside = objects[box_around(objects)]
    assert inside.sum() == objects.sum()
    assert 2 * inside.shape[0] >= height
    assert 2 * inside.shape[1] >= width


def test_a_closer_view_counts_half_and_fades_out_where_it_ends_within_the_image():
    mean = joined(torch.zeros(1, 1, 200, 200), torch.ones(1, 1, 7, 7), np.s_[0:100, 50:150])[0, 0]
    assert (mean[:90, 60:140] == 0.5).all()
    assert mean[100:].sum() == mean[:, :50].sum() == mean[:, 150:].sum() == 0
    assert max(mean.diff(dim=axis).abs().max() for axis in (0, 1)) < 0.07


def test_mirrored_terms_give_the_mirrored_outline_the_same_likelihood():
    def likelihood(terms, label):
        out = RefinerOutput(label, label, torch.zeros(1, 1), [[]], score=at_corners(terms)[None])
        return GeodesicLoss(margin=0).parts(out, label)["likelihood"]

    label = torch.from_numpy(flower(48)).float().roll(5, 1)[None, None]
    terms = torch.zeros(1, 5, 48, 48, requires_grad=True)
    (slope,) = torch.autograd.grad(likelihood(terms, label), terms)
    terms = -2 * slope / slope.abs().max()  # a score that has learned this outline
    torch.testing.assert_close(
        likelihood(mirrored_terms(terms), label.flip(-1)), likelihood(terms, label)
    )
    assert likelihood(terms.flip(-1), label.flip(-1)) > likelihood(terms, label) + 0.05

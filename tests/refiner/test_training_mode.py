"""What a refiner does by itself while it trains."""

import pytest
import torch

from tcrefine import TCGeodesicRefiner
from tcrefine.geometry.closed import find_curve
from tcrefine.metrics import dice
from tcrefine.refiner.warp import Warp
from tests.drawn import disc, flower, hard_logits, image_tensor, soft_logits

FEATURES = torch.zeros(1, 2, 8, 8)


@pytest.fixture
def solved(monkeypatch):
    """The model and the number of states of each problem that is solved."""
    seen = []

    def watched(band, cost, search, **options):
        seen.append((search.model.name, len(cost)))
        return find_curve(band, cost, search, **options)

    monkeypatch.setattr("tcrefine.refiner.curves.find_curve", watched)
    return seen


def test_the_curve_is_a_cheap_one_whose_size_is_bounded(solved):
    refiner = TCGeodesicRefiner(features=2)
    for size in (256, 640):
        truth = flower(size)
        out = refiner(soft_logits(truth, 0), image_tensor(truth), features=FEATURES)
        assert dice((out.mask[0, 0] > 0.5).numpy(), truth) > 0.98
        assert out.score.shape[3:] == (size + 1, size + 1)
    (first, small), (second, large) = solved
    assert first == second == "rsf"
    assert large <= small
    refiner.eval()(soft_logits(flower(256), 0), image_tensor(flower(256)), features=FEATURES)
    assert solved[2][0] == "elastica"
    assert solved[2][1] > 3 * small


def test_tuned_post_processing_waits_for_inference():
    mask = disc((64, 64), 22, 22, 16) | disc((64, 64), 52, 52, 6)
    refiner = TCGeodesicRefiner(features=2, min_piece=1.0)
    counts = [
        len(
            refiner.train(mode)(hard_logits(mask), image_tensor(mask), features=FEATURES).contours[
                0
            ]
        )
        for mode in (True, False)
    ]
    assert counts == [2, 1]


@pytest.mark.parametrize("classes", [1, 3])
def test_noise_gets_no_curves_and_learns_as_a_soft_mask(solved, classes):
    truth = flower(64)
    clean = soft_logits(truth) * torch.tensor([0.0, 1, -9][classes == 1 :][:classes])[:, None, None]
    clean[:, 2:] = -9
    logits = torch.cat([torch.randn_like(clean), clean]).requires_grad_()
    images, features = image_tensor(truth).expand(2, -1, -1, -1), FEATURES.expand(2, -1, -1, -1)
    out = TCGeodesicRefiner(features=2)(logits, images, features=features)
    assert [len(own) for own in out.contours] == [0, 1]
    assert len(solved) == 1
    soft = logits.sigmoid() if classes == 1 else logits.softmax(1)
    found, expected = (
        (mask[0], torch.autograd.grad(-mask[0, -1].log().mean(), logits)[0][0])
        for mask in (out.mask, soft)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("mode", [True, False])
def test_forward_is_its_two_stages(mode):
    refiner, truth = TCGeodesicRefiner(features=2).train(mode), flower()
    torch.nn.init.normal_(refiner.score.out.weight, std=0.03)
    pair, features = (soft_logits(truth), image_tensor(truth)), torch.randn(1, 2, 12, 12)
    staged = refiner.solve(refiner.predict_cost(*pair, features=features))
    torch.testing.assert_close([*staged], [*refiner(*pair, features=features)], rtol=0, atol=0)


def test_a_warp_moves_what_the_score_reads_and_leaves_the_logits():
    refiner, truth = TCGeodesicRefiner(features=2), flower()
    torch.nn.init.normal_(refiner.score.out.weight, std=0.3)
    pair, features = (soft_logits(truth), image_tensor(truth)), torch.randn(1, 2, 12, 12)
    plain, warped = (refiner(*pair, features=features, warp=w) for w in (None, Warp(0.05)))
    assert torch.equal(warped.logits, pair[0])
    assert not torch.equal(warped.start > 0, plain.start > 0)
    assert (warped.score - plain.score).abs().mean() > 0.1
    moved = Warp(0.05, in_place=1).apply(pair[0], features)[1]
    assert [torch.equal(moved[:, n], features[:, n]) for n in (0, 1)] == [False, True]

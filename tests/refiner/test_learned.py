"""The learned score, with costs that the tests write down or train for themselves."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tcrefine import GeodesicLoss, TCGeodesicRefiner
from tcrefine.metrics import dice
from tcrefine.refiner.imaging.filters import at_corners
from tests.drawn import disc, filled_contours, flower, hard_logits, image_tensor, soft_logits

SHAPE = (128, 128)


def knowing(truth, **options):
    """A refiner whose score is cheap along the outline of `truth`, whatever it is given."""
    distance = ndimage.distance_transform_edt(truth) + ndimage.distance_transform_edt(~truth) - 1
    terms = torch.zeros(1, 5, *truth.shape)
    terms[0, 0] = torch.from_numpy(2 * distance.clip(0, 3))
    refiner = TCGeodesicRefiner(features=1, **options).eval()
    refiner.score.predict = lambda logits, *_: terms.expand(logits.shape[1], -1, -1, -1)
    return lambda logits: refiner(logits, image_tensor(truth), features=torch.zeros(1, 1, 4, 4))


def mask_of(out):
    return (out.mask[0, 0] > 0.5).numpy()


def test_a_wide_band_finds_an_outline_that_lies_far_from_the_logits():
    truth = flower(128)
    start = ndimage.binary_erosion(np.roll(truth, 4, 0), iterations=7)
    out = knowing(truth)(hard_logits(start))
    assert dice(start, truth) < 0.82
    assert dice(mask_of(out), truth) > 0.98
    assert [c.status for c in out.contours[0]] == ["ok"]


def test_a_first_outline_that_is_wrong_everywhere_does_not_pin_the_curve():
    truth = disc(SHAPE, 64, 64, 30)
    out = knowing(truth, rounds=1)(hard_logits(disc(SHAPE, 64, 64, 42)))
    radii = np.hypot(*(out.contours[0][0].points - 64).T)
    assert np.abs(radii - 30).max() < 2


def test_a_thin_limb_survives_a_wide_band():
    truth = disc(SHAPE, 40, 64, 24)
    truth[62:67, 40:120] = True
    assert mask_of(knowing(truth)(soft_logits(truth, 0)))[64, 40:116].all()


def test_each_piece_and_hole_gets_its_curve():
    truth = disc(SHAPE, 42, 42, 34) & ~disc(SHAPE, 42, 42, 14) | disc(SHAPE, 102, 102, 16)
    out = knowing(truth)(hard_logits(np.roll(truth, (3, -3), (0, 1))))
    assert [(c.is_hole, c.status) for c in out.contours[0]] == [
        (False, "ok"), (False, "ok"), (True, "ok"),
    ]  # fmt: skip
    assert dice(mask_of(out), truth) > 0.97


@pytest.mark.parametrize("stride", [1, 4, 7, 32])
@pytest.mark.parametrize("head", [False, True])
def test_before_training_the_curve_follows_the_logits_at_any_stride(stride, head):
    truth = flower()
    features = torch.randn(1, 6, 96 // stride, 96 // stride)
    refiner = TCGeodesicRefiner(features=6, head=head)
    out = refiner(soft_logits(truth, 0), image_tensor(truth), features=features)
    assert dice(mask_of(out), truth) > 0.97


def test_classes_share_the_image_and_contours_match_the_mask_on_another_grid():
    labels = disc((90, 150), 40, 45, 28) + 2 * disc((90, 150), 110, 45, 24)
    logits = 8 * torch.nn.functional.one_hot(torch.from_numpy(labels)).movedim(2, 0)[None].float()
    out = TCGeodesicRefiner(features=2, grid=64)(
        logits, image_tensor(labels), features=torch.randn(1, 2, 16, 16)
    )
    found = out.mask[0].argmax(0).numpy()
    torch.testing.assert_close(out.mask.sum(1), torch.ones(1, 90, 150))
    assert [(c.label, c.status) for c in out.contours[0]] == [(1, "ok"), (2, "ok")]
    for label in (1, 2):
        assert dice(found == label, labels == label) > 0.96
        np.testing.assert_array_equal(
            filled_contours(out.contours[0], (90, 150), label), found == label
        )


def test_training_teaches_the_curve_to_overrule_biased_logits():
    refiner, loss = TCGeodesicRefiner(features=1), GeodesicLoss()
    optimiser = torch.optim.Adam(refiner.parameters(), 0.01)

    def example(phase, **options):
        truth = flower(64, phase=phase)
        start = ndimage.binary_erosion(truth, iterations=4)
        out = refiner(
            soft_logits(start, 0), image_tensor(truth), features=torch.zeros(1, 1, 8, 8), **options
        )
        return truth, out

    truth, before = example(0.5)
    for step in range(30):
        label, out = example(step)
        optimiser.zero_grad()
        loss(out, torch.from_numpy(label)[None]).backward()
        optimiser.step()
    assert dice(mask_of(before), truth) < 0.85
    assert dice(mask_of(example(0.5)[1]), truth) > 0.96


def test_no_trust_follows_the_logits():
    start = disc(SHAPE, 64, 64, 38)
    out = knowing(disc(SHAPE, 64, 64, 30), trust=0)(soft_logits(start, 0))
    assert dice(mask_of(out), start) > 0.98
    assert out.score.shape == (1, 1, 5, *at_corners(out.mask).shape[2:])


@pytest.mark.parametrize(
    ("channels", "features", "message"),
    [
        (4, None, "features="),
        (4, torch.zeros(1, 3, 8, 8), "4"),
        (4, torch.zeros(2, 4, 8, 8), "features"),
        (None, torch.zeros(1, 3, 8, 8), "features="),
    ],
)
def test_features_that_do_not_fit_are_named(channels, features, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TCGeodesicRefiner(features=channels)(
            torch.zeros(1, 1, 32, 32), torch.zeros(1, 3, 32, 32), features=features
        )


def test_a_channel_whose_curves_all_fail_does_not_bring_dropped_pieces_back(monkeypatch):
    monkeypatch.setattr("tcrefine.geometry.closed.choose_cut", lambda *_: None)
    large, small = disc(SHAPE, 50, 50, 35), disc(SHAPE, 110, 110, 4)
    out = knowing(large, min_piece=0.05)(hard_logits(large | small))
    assert [c.status for c in out.contours[0]] == ["no_source"]
    np.testing.assert_array_equal(mask_of(out), large)


def test_the_scores_gradient_in_bfloat16_is_that_in_float32():
    refiner, found = TCGeodesicRefiner(features=8), []
    torch.nn.init.normal_(refiner.score.out.weight, std=0.1)
    given = torch.randn(4, 1, 128, 128), torch.rand(4, 3, 128, 128), torch.randn(4, 8, 32, 32)
    for mixed in (False, True):
        with torch.autocast("cpu", enabled=mixed):
            loss = refiner.score.predict(*given).float().square().mean()
        found.append(torch.autograd.grad(loss, [*refiner.score.parameters()]))
    for exact, rounded in zip(*found, strict=True):
        assert (rounded - exact).norm() < 0.25 * exact.norm()


def test_a_score_that_has_diverged_is_named():
    refiner, mask = TCGeodesicRefiner(features=8), disc((48, 48), 24, 24, 12)
    torch.nn.init.constant_(refiner.score.out.weight, torch.nan)
    with pytest.raises(ValueError, match="diverged"):
        refiner(hard_logits(mask), image_tensor(mask), features=torch.randn(1, 8, 12, 12))

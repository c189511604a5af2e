import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from tcrefine import GeodesicLoss, RefinerOutput, TCGeodesicRefiner
from tcrefine.geometry.band import lay_out
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.learned import harmonic_cost
from tcrefine.refiner.costs.nodes import gather_batch
from tests.drawn import disc, flower, image_tensor, relative_slope_error, soft_logits

TRUTH = flower(64)
TARGET = torch.from_numpy(TRUTH)[None, None].double()


def scored(score):
    """An output that has only this score (5, H + 1, W + 1)."""
    zeros = torch.zeros(1, 1, *(n - 1 for n in score.shape[1:]), dtype=score.dtype)
    return RefinerOutput(zeros, zeros, zeros[..., 0, 0], [[]], score=score[None, None])


def ring(radius, depth):
    """A score that is cheap along a circle around (32, 32)."""
    y, x = np.indices((65, 65)) - 32.5
    score = torch.zeros(5, 65, 65, dtype=torch.float64)
    score[0] = torch.from_numpy(depth * np.abs(np.hypot(x, y) - radius).clip(0, 2) / 2)
    return score


def bumpy(*shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return torch.from_numpy(3 * ndimage.gaussian_filter(noise, 2, axes=(-2, -1)))


def circle(radius):
    return torch.from_numpy(disc((64, 64), 32, 32, radius))[None]


@pytest.mark.parametrize("part", ["margin", "likelihood"])
def test_the_gradient_in_the_score_matches_central_differences(part):
    def loss(score):
        return GeodesicLoss(margin=1).parts(scored(score), TARGET)[part]

    assert relative_slope_error(loss, bumpy(5, 65, 65)) < 1e-4


def test_the_whole_gradient_in_the_features_matches_central_differences():
    refiner = TCGeodesicRefiner(features=3, gradient="exact").double()
    torch.nn.init.normal_(refiner.score.out.weight, std=0.03)
    logits, image = soft_logits(TRUTH).double(), image_tensor(TRUTH).double()

    def loss(features):
        return GeodesicLoss(margin=0.15)(refiner(logits, image, features=features), TARGET)

    assert relative_slope_error(loss, bumpy(1, 3, 16, 16)) < 1e-3


def test_the_gradient_in_the_logits_matches_central_differences_through_the_curve():
    refiner, image = TCGeodesicRefiner(gradient="exact").double(), image_tensor(TRUTH, noise=0.2)

    def part(name):
        return lambda z: GeodesicLoss().parts(refiner(z, image.double()), TARGET)[name]

    assert all(relative_slope_error(part(n), soft_logits(TRUTH)) < 1e-4 for n in ("pixel", "dice"))


def test_the_margin_is_zero_only_where_the_label_is_the_cheapest_curve():
    def margin(score):
        return GeodesicLoss(margin=1).parts(scored(score), circle(20))["margin"]

    assert margin(ring(20, 6)) < 0.1
    assert margin(ring(15, 6)) > 4
    wrong = ring(15, 3).requires_grad_()
    shifted = wrong + torch.tensor([1.0, 0, 0, 0, 0])[:, None, None]
    assert margin(shifted).item() == pytest.approx(margin(wrong).item())
    (gradient,) = torch.autograd.grad(margin(wrong), wrong)
    radii = np.hypot(*(np.indices((65, 65)) - 32.5))
    assert gradient[0][abs(radii - 20) < 2.5].sum() == pytest.approx(1, abs=0.01)
    assert gradient[0][radii < 17].sum() == pytest.approx(-1, abs=0.01)


def test_the_likelihood_and_the_curve_agree_on_which_side_is_inside():
    y, x = np.indices((65, 65)) - 32.5
    along = torch.from_numpy(np.stack([-y, x]) / np.hypot(x, y))
    losses = []
    for sign in (1, -1):
        score = torch.zeros(5, 65, 65, dtype=torch.float64)
        score[1:3] = sign * along
        refiner = TCGeodesicRefiner(features=1, band_width=2)
        refiner.score.forward = lambda *_, score=score: score[None, None].float()
        label = circle(20)[0].numpy()
        out = refiner(soft_logits(label, 0), image_tensor(label), features=torch.zeros(1, 1, 2, 2))
        losses.append((GeodesicLoss().parts(out, circle(20))["likelihood"], out.energy.item()))
    (first, first_energy), (second, second_energy) = losses
    assert abs(math.log(first_energy / second_energy)) > 1.5
    assert (first < second) == (first_energy < second_energy)


def test_the_likelihood_has_a_floor_however_sharp_the_score():
    score = torch.zeros(5, 65, 65, requires_grad=True)
    optimiser = torch.optim.Adam([score], 3)
    for _ in range(100):
        optimiser.zero_grad()
        loss = GeodesicLoss(likelihood=1, local=0).parts(scored(score), circle(20))["likelihood"]
        loss.backward()
        optimiser.step()
    # At best, the outline's 126 pixels hold all the mass among 65 x 65 x 16 states.
    assert -math.log(65 * 65 * 16 / 126) < loss < -1


def test_the_pixel_part_is_torchs_cross_entropy_plus_dice():
    logits, labels = bumpy(2, 3, 20, 20), torch.randint(3, (2, 20, 20))
    p, hot = logits.softmax(1)[:, 1:], F.one_hot(labels, 3).movedim(3, 1)[:, 1:]
    overlap = (2 * (p * hot).sum((2, 3)) + 1) / ((p + hot).sum((2, 3)) + 1)
    expected = F.cross_entropy(logits, labels) + 1 - overlap.mean()
    torch.testing.assert_close(GeodesicLoss(boundary=1).on_logits(logits, labels), expected)


def test_class_weights_are_torchs_in_the_cross_entropy_and_a_weighted_mean_in_dice():
    logits, labels = bumpy(2, 3, 20, 20), torch.randint(3, (2, 20, 20))
    weights = torch.tensor([0.5, 1, 3], dtype=torch.float64)
    p, hot = logits.softmax(1)[:, 1:], F.one_hot(labels, 3).movedim(3, 1)[:, 1:]
    overlap = (2 * (p * hot).sum((2, 3)) + 1) / ((p + hot).sum((2, 3)) + 1)
    entropy = F.cross_entropy(logits, labels, weights, reduction="none").mean()
    found = GeodesicLoss(boundary=1, class_weights=weights).on_logits(logits, labels)
    torch.testing.assert_close(found, entropy + 1 - overlap.mean(0) @ weights[1:] / 4)
    with pytest.raises(ValueError, match="need 3"):
        GeodesicLoss(class_weights=[1, 2]).on_logits(logits, labels)


def test_a_class_of_no_weight_does_not_train_its_score():
    labels = circle(20).long() + circle(9).long()
    out = refined(labels, 3)[2]
    loss = GeodesicLoss(margin=0.15, class_weights=[1, 0, 1])(out, labels)
    (gradient,) = torch.autograd.grad(loss, out.score)
    assert [bool(plane.any()) for plane in gradient[0]] == [False, True]


def refined(labels, channels):
    hot = torch.stack([labels == c for c in (range(channels) if channels > 1 else [1])], 1)
    logits = (F.avg_pool2d(hot.roll(2, 3).float(), 5, 1, 2) * 8 - 4).requires_grad_()
    refiner = TCGeodesicRefiner(features=2)
    torch.nn.init.normal_(refiner.score.out.weight, std=0.02)
    image, features = torch.rand(len(labels), 3, 64, 64), torch.rand(len(labels), 2, 16, 16)
    return refiner, logits, refiner(logits, image, features=features)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    "labels",
    [
        np.zeros((64, 64)),
        np.ones((64, 64)),
        np.full((64, 64), 255),
        disc((64, 64), 0, 5, 30),
        disc((64, 64), 30, 30, 1),
        disc((64, 64), 30, 30, 25) & ~disc((64, 64), 30, 30, 9),
    ],
    ids=["empty", "full", "ignored", "border", "speck", "ring"],
)
@pytest.mark.filterwarnings("ignore:target holds only")
def test_any_label_gives_every_weight_a_finite_gradient(labels, channels):
    labels = torch.from_numpy(labels)[None].long()
    refiner, logits, out = refined(labels, channels)
    parts = GeodesicLoss(margin=0.15).parts(out, labels)
    assert list(parts) == ["pixel", "dice", "margin", "likelihood"]
    loss = GeodesicLoss(margin=0.15)(out, labels)
    torch.testing.assert_close(loss, sum(parts.values()))
    loss.backward()
    assert all(t.grad.isfinite().all() for t in (logits, *refiner.parameters()))


def test_what_lies_under_ignored_pixels_counts_for_nothing():
    labels = circle(20).long()
    labels[:, :, 40:] = 255
    _, logits, out = refined(circle(20).long(), 1)
    out.score.retain_grad()
    GeodesicLoss(margin=0.15)(out, labels).backward()
    assert logits.grad[..., :40].any()
    assert not logits.grad[..., 40:].any()
    assert out.score.grad[..., :40].any()
    assert not out.score.grad[..., 45:].any()


def test_the_images_border_is_no_outline_to_learn():
    labels = torch.zeros(1, 64, 64)
    labels[:, :, :30] = 1
    score = torch.zeros(5, 65, 65, requires_grad=True)
    GeodesicLoss(margin=0)(scored(score), labels).backward()
    assert set((score.grad[0] > 0).nonzero()[:, 1].tolist()) == {29, 30, 31}


def test_labels_and_shares_give_the_same_loss():
    labels = circle(20).long() + circle(9).long()
    out = refined(labels, 3)[2]
    forms = (labels, labels[:, None].float(), labels.byte(), F.one_hot(labels).movedim(3, 1))
    assert len({GeodesicLoss()(out, form).item() for form in forms}) == 1


@pytest.mark.parametrize(
    ("target", "message"),
    [(torch.zeros(1, 32, 32), "shape"), (torch.full((1, 64, 64), 7), "up to 7")],
)
def test_a_target_that_does_not_fit_is_named(target, message):
    with pytest.raises(ValueError, match=message):
        GeodesicLoss()(scored(ring(9, 1)), target)


def test_a_head_learns_its_score_from_the_likelihood():
    torch.manual_seed(0)
    refiner, loss = TCGeodesicRefiner(head=True), GeodesicLoss(margin=0)
    pair = soft_logits(TRUTH), image_tensor(TRUTH)
    optimiser, seen = torch.optim.Adam(refiner.correction.fine_out.parameters(), 0.01), []
    for _ in range(10):
        part = loss.parts(refiner(*pair, curves=False), TARGET.float())["likelihood"]
        optimiser.zero_grad()
        part.backward()
        optimiser.step()
        seen.append(part.item())
    assert seen[-1] < seen[0] - 0.05
    assert refiner.eval()(*pair).score is None


def test_the_loss_sees_the_cost_that_a_heads_curve_pays():
    refiner = TCGeodesicRefiner(head=True)
    refiner.score.edge_weight.data.zero_()
    logits, terms = soft_logits(TRUTH), bumpy(1, 5, 32, 32).float()
    layout = lay_out(TRUTH, refiner.options.priors(TRUTH.shape))
    nodes = gather_batch([layout.bands], logits)[0]
    paid = refiner.score.cost(Scene(logits[0, 0], image_tensor(TRUTH)[0], terms), TRUTH, nodes)
    seen = harmonic_cost(refiner.score.everywhere(logits, terms)[0], nodes)
    assert (paid.log() - seen.log()).abs().mean() < 0.05 * paid.log().std()


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_heads_score_covers_absent_classes(multilabel):
    logits = torch.cat([-soft_logits(TRUTH), soft_logits(TRUTH), torch.full((1, 1, 64, 64), -9)], 1)
    out = TCGeodesicRefiner(head=True, multilabel=multilabel)(logits, image_tensor(TRUTH))
    assert out.score.shape == (1, 2 + multilabel, 5, 65, 65)
    assert GeodesicLoss()(out, (logits > 0).float()).isfinite()

"""The mask's backward pass: what a loss on the mask can teach."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.functional import closed_geodesic
from tcrefine.metrics import dice
from tcrefine.solver.chain import move_chances
from tests.drawn import dice_loss, disc, flower, hard_logits, image_tensor, soft_logits

SHAPE = (64, 64)
RADII = np.hypot(*(np.indices(SHAPE) - 32))
NEAR, FAR = RADII < 16, RADII < 23


def valleys(*radii_and_depths):
    """log ψ (H, W), low along circles."""
    dips = sum(d * np.exp(-((RADII - r) ** 2) / 2) for r, d in radii_and_depths)
    return torch.from_numpy(2 - dips).float()


def free_score(start, classes=1, **options):
    """A refiner whose score is a free table, and that table."""
    terms = torch.zeros(classes, 5, *SHAPE)
    terms[:, 0] = start
    refiner = TCGeodesicRefiner(features=1, **options)
    refiner.score.predict = lambda *_: terms
    image, features = torch.zeros(1, 3, *SHAPE), torch.zeros(1, 1, 4, 4)
    return lambda logits: refiner(logits, image, features=features), terms.requires_grad_()


def descend(loss, table, steps=16):
    optimiser = torch.optim.Adam([table], 0.3, eps=1e-5)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()


def test_the_chains_chances_are_those_of_all_closed_curves_listed():
    random = np.random.default_rng(0)
    moves, stops = random.uniform(0.2, 1, (9, 3, 3)), random.uniform(0.2, 1, (9, 3))
    expected, stations = np.zeros(moves.shape), np.arange(9)
    for curve in map(np.array, itertools.product(range(3), repeat=9)):
        shifts = np.roll(curve, -1) - curve + 1
        if shifts.min() >= 0 and shifts.max() <= 2:
            at = stations, curve, shifts
            expected[at] += np.prod(moves[at] * stops[stations, curve])
    np.testing.assert_allclose(move_chances(moves, stops), expected / expected[0].sum(), atol=2e-3)


@pytest.mark.parametrize("gradient", ["surrogate", "exact"])
def test_dice_moves_a_curve_from_a_false_near_edge_to_the_true_far_one(gradient):
    log_cost = valleys((16, 2), (23, 1.5)).requires_grad_()

    def mask():
        cost = log_cost.exp()[..., None].expand(-1, -1, 16)
        return closed_geodesic(cost, torch.from_numpy(RADII < 20), band_width=8, gradient=gradient)[
            0
        ]

    assert dice((mask() > 0.5).numpy(), NEAR) > 0.95
    optimiser = torch.optim.SGD([log_cost], 100)
    for _ in range(12):
        optimiser.zero_grad()
        dice_loss(mask(), torch.from_numpy(FAR)).backward()
        optimiser.step()
    assert dice((mask() > 0.5).numpy(), FAR if gradient == "surrogate" else NEAR) > 0.93


LOSSES = {
    "dice": dice_loss,
    "cross-entropy": F.binary_cross_entropy,
    "squares": F.mse_loss,
}


@pytest.mark.parametrize("name", LOSSES)
def test_any_loss_on_the_mask_teaches_the_score_the_far_edge(name):
    run, terms = free_score(valleys((16, 3), (23, 1)))
    logits, target = hard_logits(RADII < 19), torch.from_numpy(FAR).float()[None, None]
    assert dice((run(logits).mask[0, 0] > 0.5).numpy(), NEAR) > 0.93
    descend(lambda: LOSSES[name](run(logits).mask, target), terms)
    assert dice((run(logits).mask[0, 0] > 0.5).numpy(), FAR) > 0.96


@pytest.mark.parametrize("name", ["dice", "cross-entropy"])
def test_classes_and_holes_each_learn_their_own_outline(name):
    def labels(inner, outer):
        return torch.from_numpy(np.where(inner > RADII, 2, outer > RADII))[None]

    def loss():
        mask = run(logits).mask
        if name == "dice":
            return sum(dice_loss(mask[:, c], truth == c) for c in (1, 2))
        return F.nll_loss((mask + 1e-7).log(), truth)

    truth, logits = labels(13, 26), 8.0 * F.one_hot(labels(9, 22)).movedim(3, 1)
    run, terms = free_score(valleys((9, 2), (22, 2)), classes=2)
    descend(loss, terms, 25)
    out = run(logits)
    assert [(c.label, c.is_hole) for c in out.contours[0]] == [(1, False), (1, True), (2, False)]
    assert all(dice((out.mask.argmax(1) == c).numpy(), (truth == c).numpy()) > 0.93 for c in (1, 2))


def gradients(loss, logits=None):
    run, _ = free_score(valleys((16, 3)))
    logits = (soft_logits(NEAR, 0) if logits is None else logits).requires_grad_()
    out = run(logits)
    return torch.autograd.grad(loss(out.mask), [out.score, logits])


def test_ignored_pixels_teach_nothing():
    known = torch.arange(64) < 32
    of_terms, of_logits = gradients(lambda m: dice_loss(m * known, torch.from_numpy(FAR) * known))
    assert not of_logits[..., 32:].any()
    assert not of_terms[..., 38:].any()
    assert of_terms[0, 0, 0, :64, :64][(abs(RADII - 23) < 1.5) & known.numpy()].sum() > 0


def test_an_empty_label_lowers_the_logits_and_names_no_outline():
    of_terms, of_logits = gradients(lambda mask: mask.mean())
    assert not of_terms.any()
    assert (of_logits > 0).all()


def test_an_object_that_the_curve_misses_wholly_still_raises_its_logits():
    elsewhere = disc(SHAPE, 8, 8, 6)
    _, of_logits = gradients(lambda mask: dice_loss(mask, torch.from_numpy(elsewhere)))
    logits = soft_logits(NEAR, 0).requires_grad_()
    (soft,) = torch.autograd.grad(dice_loss(logits.sigmoid(), torch.from_numpy(elsewhere)), logits)
    torch.testing.assert_close(of_logits[0, 0][elsewhere], soft[0, 0][elsewhere], rtol=0.2, atol=0)


def test_cross_entropy_on_a_hard_mask_needs_no_clipping():
    target = torch.from_numpy(FAR).float()[None, None]
    entropy = gradients(lambda mask: F.binary_cross_entropy(mask, target))
    overlap = gradients(lambda mask: dice_loss(mask, target))
    assert all(0.05 < a.norm() / b.norm() < 20 for a, b in zip(entropy, overlap, strict=True))


def test_the_gradient_scales_with_the_loss_as_a_gradient_scaler_needs():
    target = torch.from_numpy(FAR)
    plain, scaled = (gradients(lambda m, k=k: k * dice_loss(m, target)) for k in (1, 4096))
    torch.testing.assert_close([part / 4096 for part in scaled], list(plain))


@pytest.mark.parametrize("level", [-4.0, 4.0])
def test_the_cost_on_the_outline_is_drawn_to_one_and_does_not_drift(level):
    run, terms = free_score(valleys((23, 3)) + 1 + level)
    target = torch.from_numpy(FAR)
    (gradient,) = torch.autograd.grad(dice_loss(run(soft_logits(FAR, 0)).mask, target), terms)
    assert gradient[0, 0].sum() * level > 0


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_the_forward_pass_and_the_energys_gradient_are_those_of_the_exact_refiner(mode):
    results = []
    for gradient in ("surrogate", "exact"):
        torch.manual_seed(0)
        refiner = TCGeodesicRefiner(features=2, gradient=gradient).train(mode == "train")
        torch.nn.init.normal_(refiner.score.out.weight, std=0.03)
        features = torch.randn(1, 2, 16, 16, requires_grad=True)
        out = refiner(soft_logits(flower()), image_tensor(flower()), features=features)
        results.append([out.mask, out.energy, *torch.autograd.grad(out.energy.sum(), features)])
    assert results[0][2].any()
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("gradient", ["surrogate", "exact"])
@pytest.mark.parametrize("part", ["mask", "energy"])
def test_a_second_derivative_is_refused(gradient, part):
    logits = soft_logits(NEAR).requires_grad_()
    out = TCGeodesicRefiner(gradient=gradient)(logits, image_tensor(NEAR))
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(getattr(out, part).sum(), logits, create_graph=True)


def test_dice_alone_trains_a_score_and_its_features_in_mixed_precision():
    refiner, encoder = TCGeodesicRefiner(features=4), torch.nn.Conv2d(3, 4, 3, 2, 1)
    optimiser = torch.optim.Adam([*refiner.parameters(), *encoder.parameters()], 0.01)

    def mask(truth):
        image, logits = (
            image_tensor(truth),
            soft_logits(ndimage.binary_erosion(truth, iterations=4), 0),
        )
        with torch.autocast("cpu"):
            return refiner(logits, image, features=encoder(image)).mask

    unseen = flower(64, phase=0.5)
    assert dice((mask(unseen)[0, 0] > 0.5).numpy(), unseen) < 0.85
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 60)
    for truth in (flower(64, phase=step) for step in range(60)):
        optimiser.zero_grad()
        dice_loss(mask(truth), torch.from_numpy(truth)).backward()
        optimiser.step()
        schedule.step()
    assert encoder.weight.grad.any()
    refiner.eval()
    assert dice((mask(unseen)[0, 0] > 0.5).numpy(), unseen) > 0.92


@pytest.mark.parametrize(("gradient", "left"), [("surrogate", 0.5), ("exact", 0.8)])
def test_dice_on_the_mask_alone_trains_the_backbone_of_a_shipped_model(gradient, left):
    segmenter, target = TCSegmenter.load("photo"), torch.from_numpy(flower())
    segmenter.refiner.gradient = gradient
    image = image_tensor(flower(), noise=0.5)  # with less, the mask is right from the start
    optimiser, losses = torch.optim.Adam(segmenter.backbone.parameters(), 2e-5), []
    for _ in range(10):
        optimiser.zero_grad()
        loss = dice_loss(segmenter(image).mask, target)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert next(segmenter.backbone.parameters()).grad.any()
    assert np.median(losses[-3:]) < left * losses[0]


def test_the_choice_of_gradient_is_checked_and_saved(tmp_path):
    with pytest.raises(ValueError, match="gradient must be"):
        TCGeodesicRefiner(gradient="true")
    for features, default in ((None, "exact"), (2, "surrogate")):
        for given in (None, "exact", "surrogate"):
            path = tmp_path / f"{features}-{given}.safetensors"
            TCGeodesicRefiner(features=features, gradient=given).save(path)
            assert TCGeodesicRefiner.load(path).gradient == (given or default)
    assert TCGeodesicRefiner.load("photo").gradient == "exact"

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.morphology import skeletonize

from tcrefine import TCGeodesicRefiner
from tcrefine.geometry.contours import signed_area
from tcrefine.metrics import dice
from tests.drawn import (
    MODELS,
    dice_loss,
    disc,
    filled_contours,
    flower,
    hard_logits,
    image_tensor,
    relative_slope_error,
    soft_logits,
)
from tests.geometry.counting import count_pieces

FLOWER = flower()
FIELD = np.stack([48 - np.indices((96, 96))[0], np.indices((96, 96))[1] - 48], 2)
OPTIONS = [
    *({"model": model} for model in MODELS),
    {"model": "elastica", "curvature_prior": "estimate"},
    {"model": "elastica", "curvature_prior": np.full((96, 96, 16), 0.03)},
    {"model": "elastica", "curvature_prior": 0.03},
    {"model": "elastica", "curvature_prior": torch.full((96, 96), 0.03)},
    {"alignment": None},
    {"alignment": torch.full((96, 96), 0.7)},
    {"orientations": 24, "rounds": 3},
    {"distance": "image"},
    {"distance": "mask"},
    {"landmarks": [(40, 48), (65, 48)]},
    {"direction_field": FIELD},
    {"preset": "paper"},
    {"preset": "paper", "colour_model": "histogram"},
]


def hard(out, channel=0):
    return (out.mask[0, channel] > 0.5).numpy()


@pytest.mark.parametrize("options", OPTIONS)
def test_every_variant_moves_a_rough_mask_onto_the_object(options):
    logits = soft_logits(FLOWER, 3)
    out = TCGeodesicRefiner(**options)(logits, image_tensor(FLOWER))
    (contour,) = out.contours[0]
    assert dice(hard(out), FLOWER) > 0.985 > 0.95 > dice((logits[0, 0] > 0).numpy(), FLOWER)
    assert (contour.status, contour.label, contour.is_hole) == ("ok", 1, False)
    assert contour.energy == pytest.approx(out.energy.item())
    assert out.mask.min() >= 0
    assert out.mask.max() <= 1
    out.mask.sum().backward()


@given(st.integers(0, 10_000), st.sampled_from(MODELS))
def test_contours_are_closed_simple_and_fill_to_the_mask(seed, model):
    truth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(70, 90)), 5) > 0.01
    with torch.no_grad():
        out = TCGeodesicRefiner(model=model)(soft_logits(truth, 1), image_tensor(truth))
    for contour in out.contours[0]:
        assert np.array_equal(contour.points[0], contour.points[-1])
        assert shapely.LinearRing(contour.points).is_simple
        assert (signed_area(contour.points) < 0) == contour.is_hole
    np.testing.assert_array_equal(filled_contours(out.contours[0], truth.shape), hard(out))


def test_an_ok_contour_encloses_the_skeleton(refiner):
    out = refiner(soft_logits(FLOWER), image_tensor(FLOWER))
    assert filled_contours(out.contours[0], FLOWER.shape)[skeletonize(FLOWER)].all()


def awkward_shapes():
    mask = disc((120, 150), 45, 60, 36) & ~disc((120, 150), 45, 60, 22) | disc(
        (120, 150), 45, 60, 9
    )
    mask[:25, 115:] = True  # in a corner
    mask[59:61, 78:125] = True  # a limb
    mask[90:112, 90:110] = mask[90:112, 112:135] = True  # two pixels apart
    mask[10:12, 10:12] = mask[110, 20] = True
    return mask


def test_no_shape_vanishes_or_merges(refiner):
    mask = awkward_shapes()
    out = refiner(hard_logits(mask), image_tensor(mask))
    assert count_pieces(hard(out)) == count_pieces(mask) == len(out.contours[0]) == 8
    assert [c.status for c in out.contours[0]] == ["ok"] * 6 + ["too_small"] * 2
    assert sum(c.is_hole for c in out.contours[0]) == 1
    assert hard(out)[59:61, 78:122].all()
    assert hard(out)[0, -1]
    assert dice(hard(out), mask) > 0.99


@pytest.mark.parametrize(("logit", "pieces"), [(-0.3, 1), (0.3, 2)])
def test_a_look_alike_is_kept_only_if_the_input_had_it(logit, pieces):
    first, second = disc((96, 96), 35, 35, 25), disc((96, 96), 72, 35, 6)
    logits = hard_logits(first).masked_fill(torch.from_numpy(second), logit)
    out = TCGeodesicRefiner()(logits, image_tensor(first | second))
    assert out.logits[0, 0, 35, 72] > 0
    assert count_pieces(hard(out)) == len(out.contours[0]) == pieces


def test_a_blank_image_leaves_the_pieces_as_they_are(refiner):
    mask = awkward_shapes()
    out = refiner(hard_logits(mask), torch.full((1, 3, *mask.shape), 0.5))
    assert count_pieces(hard(out)) == 8
    assert dice(hard(out), mask) > 0.98


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3), (7, 5), (33, 47)])
@pytest.mark.parametrize("content", ["empty", "full", "pixel"])
def test_degenerate_masks_give_a_result_and_a_gradient(refiner, shape, content):
    mask = np.full(shape, content == "full")
    mask[0, 0] = content != "empty"
    logits = (2 * hard_logits(mask)).requires_grad_()
    out = refiner(logits, image_tensor(mask))
    (out.mask.sum() + out.energy.sum()).backward()
    np.testing.assert_array_equal(hard(out), mask)
    assert len(out.contours[0]) == mask.any()
    assert logits.grad.isfinite().all()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in refiner.parameters())


@pytest.mark.parametrize("full", [False, True])
def test_an_empty_or_full_mask_gains_nothing_from_an_object_in_the_image(refiner, full):
    mask = np.full(FLOWER.shape, full)
    out = refiner(hard_logits(mask), image_tensor(FLOWER, noise=0.1))
    np.testing.assert_array_equal(hard(out), mask)


def test_a_piece_with_no_curve_keeps_its_outline_and_says_so():
    logits = soft_logits(FLOWER).requires_grad_()
    out = TCGeodesicRefiner(alignment=0.995, relax_alignment=False)(logits, image_tensor(FLOWER))
    (contour,) = out.contours[0]
    assert contour.status == "no_path"
    assert np.isnan(contour.energy)
    np.testing.assert_array_equal(filled_contours([contour], FLOWER.shape), out.logits[0, 0] > 0)
    out.mask.sum().backward()
    assert logits.grad.any()


@pytest.mark.parametrize("model", MODELS)
def test_gradient_in_the_logits_matches_central_differences(model):
    refiner, image = (
        TCGeodesicRefiner(model=model, gradient="exact").double(),
        image_tensor(FLOWER, noise=0.2).double(),
    )
    target = torch.from_numpy(FLOWER).double()
    assert (
        relative_slope_error(
            lambda z: dice_loss(refiner(z, image).mask, target), soft_logits(FLOWER)
        )
        < 1e-4
    )
    assert (
        relative_slope_error(lambda z: refiner(z, image).energy.sum(), soft_logits(FLOWER)) < 1e-4
    )


def test_the_paper_preset_keeps_only_the_largest_piece():
    mask = awkward_shapes()
    out = TCGeodesicRefiner(preset="paper")(hard_logits(mask), image_tensor(mask))
    assert len(out.contours[0]) == 1
    assert hard(out)[60, 30]
    assert not hard(out)[100, 100]


def test_more_rounds_reach_past_the_first_band():
    truth, start = (
        disc((96, 96), 48, 48, 30),
        disc((96, 96), 48, 48, 30) & ~disc((96, 96), 84, 48, 18),
    )
    refiner = TCGeodesicRefiner(preset="paper", band_width=5, relax_alignment=True)
    one, many = (
        dice(hard(refiner(hard_logits(start), image_tensor(truth), rounds=n)), truth)
        for n in (1, 8)
    )
    assert many > one + 0.01


def touching_classes():
    labels = np.zeros((80, 100), int)
    labels[15:65, 10:50], labels[15:65, 50:90] = 1, 2
    labels[disc((80, 100), 28, 40, 9)] = 3
    return labels


@pytest.mark.parametrize("visible", [True, False])
def test_touching_classes_leave_no_gap_or_overlap(refiner, visible):
    labels = touching_classes()
    logits = torch.cat([soft_logits(labels == c, 1) for c in range(5)], dim=1).requires_grad_()
    out = refiner(logits, image_tensor(labels if visible else labels > 0))
    found = out.mask.argmax(1)[0].numpy()
    torch.testing.assert_close(out.mask.sum(1), torch.ones(1, 80, 100))
    assert found[18:62, 13:87].all()
    assert (found == labels).mean() > 0.97
    assert [(c.label, c.is_hole) for c in out.contours[0]] == [
        (1, False),
        (1, True),
        (2, False),
        (3, False),
    ]
    for label in (1, 2, 3):
        np.testing.assert_array_equal(
            filled_contours(out.contours[0], labels.shape, label), found == label
        )
    out.mask[:, 2].sum().backward()
    assert logits.grad.isfinite().all()
    assert out.energy.shape == (1, 5)


def test_two_softmax_channels_equal_one_sigmoid(refiner):
    logits, image = soft_logits(FLOWER), image_tensor(FLOWER)
    pair = refiner(torch.cat([0 * logits, logits], dim=1), image)
    torch.testing.assert_close(pair.mask[:, 1:], refiner(logits, image).mask, atol=1e-3, rtol=0)


def test_multilabel_channels_are_separate_and_may_overlap(refiner):
    first, second, image = (
        soft_logits(FLOWER),
        soft_logits(disc((96, 96), 48, 48, 15)),
        image_tensor(FLOWER),
    )
    out = refiner(torch.cat([first, second], dim=1), image, multilabel=True)
    assert torch.equal(
        out.mask, torch.cat([refiner(z, image).mask for z in (first, second)], dim=1)
    )
    assert {c.label for c in out.contours[0]} == {0, 1}


def test_a_large_image_is_corrected_small_and_keeps_its_fine_detail(refiner):
    truth = disc((900, 1100), 500, 450, 300)
    truth[449:451, 790:1000] = truth[20:22, 30:32] = True
    rough = truth & ~disc((900, 1100), 200, 450, 14)
    with torch.no_grad():
        out = refiner(hard_logits(rough), image_tensor(truth))
    assert hard(out)[20:22, 30:32].all()
    assert hard(out)[449:451, 790:960].all()
    assert (hard(out) != truth).sum() < (rough != truth).sum() / 2

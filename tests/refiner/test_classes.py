"""Classes that touch, and classes that lie within one another."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.metrics import dice
from tcrefine.refiner.postprocess import first_outline, without_small
from tests.drawn import dice_loss, disc, filled_contours, image_tensor, relative_slope_error

SHAPE, HEART = (72, 72), {2: [3]}
FEATURES = torch.randn(1, 4, 18, 18, generator=torch.Generator().manual_seed(0))


def heart(seed=0, *, open_ring=False):
    """Class 1 beside a ring of class 2, which holds class 3."""
    random = np.random.default_rng(seed)
    x, y, radius, wall = random.uniform([38, 30, 8, 3], [44, 42, 14, 7])
    labels = disc(SHAPE, x - radius - wall - 4, y + random.uniform(-5, 5), 11) * 1
    labels[disc(SHAPE, x, y, radius + wall)] = 2
    if open_ring:
        labels[: round(y), round(x) - 3 : round(x) + 4] = 0
    labels[disc(SHAPE, x, y, radius)] = 3
    return labels


def logits_of(labels):
    planes = [ndimage.gaussian_filter(8.0 * (labels == n), 1) for n in range(4)]
    return torch.tensor(np.stack(planes), dtype=torch.float32)[None]


def rough_refiner(seed, **options):
    torch.manual_seed(seed)
    refiner = TCGeodesicRefiner(features=4, model="rsf", **options).eval()
    nn.init.normal_(refiner.score.out.weight, std=0.08)
    return refiner


def is_closed(labels):
    return not (ndimage.binary_dilation(labels == 3, np.ones((3, 3))) & (labels < 2)).any()


def pockets(labels):
    return np.count_nonzero(ndimage.binary_fill_holes(labels > 0) & (labels == 0))


@given(st.integers(0, 999), st.sampled_from([None, HEART]), st.sampled_from([0, 0.03]))
def test_no_background_opens_between_touching_classes(seed, nested, flood):
    labels = heart(seed)
    with torch.no_grad():
        refiner = rough_refiner(seed, nested=nested, flood=flood)
        out = refiner(logits_of(labels), image_tensor(labels), features=FEATURES)
    assert pockets(out.mask.argmax(1)[0].numpy()) == 0


@given(st.integers(0, 999), st.sampled_from([None, 48]))
def test_a_nested_class_is_surrounded_and_the_contours_fill_to_the_mask(seed, grid):
    labels = heart(seed, open_ring=True)
    assert not is_closed(labels)
    with torch.no_grad():
        refiner = rough_refiner(seed, nested=HEART, grid=grid, band_width=4)
        out = refiner(logits_of(labels), image_tensor(labels), features=FEATURES)
    found = out.mask.argmax(1)[0].numpy()
    assert is_closed(found)
    assert dice(found == 3, labels == 3) > 0.3  # a random score moves it far
    torch.testing.assert_close(out.mask.sum(1), torch.ones(1, *SHAPE))
    for label in (1, 2, 3):
        np.testing.assert_array_equal(
            filled_contours(out.contours[0], SHAPE, label), found == label
        )


def test_a_ring_is_the_curve_round_its_union_less_the_inner_curve():
    labels = heart()
    out = TCGeodesicRefiner(nested=HEART)(logits_of(labels), image_tensor(labels))
    _, outer, hole, inner = out.contours[0]
    assert [(c.label, c.is_hole, c.status) for c in (outer, hole, inner)] == [
        (2, False, "ok"), (2, True, "ok"), (3, False, "ok"),
    ]  # fmt: skip
    assert outer.area == pytest.approx((labels >= 2).sum(), rel=0.03)
    np.testing.assert_array_equal(hole.points, inner.points[::-1])
    assert [hole.area, inner.area] == pytest.approx([(labels == 3).sum()] * 2, rel=0.04)


def test_a_dropped_component_goes_to_the_class_around_it():
    labels = 1 * disc(SHAPE, 30, 36, 26) + disc(SHAPE, 30, 36, 4) + 2 * disc(SHAPE, 64, 10, 7)
    expected = np.where(disc(SHAPE, 30, 36, 4), 1, labels)
    logits = logits_of(labels)
    logits[0, 2, 20:50, 15:45] *= 0.6
    logits[0, 1, 20:50, 15:45].clamp_(min=4)
    options = TCGeodesicRefiner().options_with(relative_evidence=0.5)
    assert (logits.argmax(1)[0, 36, 30], labels[36, 30]) == (2, 2)
    found = first_outline(logits, None, options).argmax(1)[0].numpy()
    assert (found[20:50, 15:45] == 1).all()
    assert found[10, 64] == 2
    np.testing.assert_array_equal(without_small(labels, 0.3), expected)


def test_the_exact_gradient_of_nested_classes_matches_central_differences():
    labels = heart(open_ring=True)
    refiner = TCGeodesicRefiner(nested=HEART, gradient="exact").double()
    image, target = image_tensor(labels, noise=0.2).double(), torch.from_numpy(heart() == 2)
    logits = logits_of(labels) + 0.05 * torch.randn(1, 4, *SHAPE)  # ties are kinks
    assert (
        relative_slope_error(lambda z: dice_loss(refiner(z, image).mask[:, 2], target), logits)
        < 1e-3
    )


@pytest.mark.parametrize("part", ["dice", "likelihood"])
def test_an_outer_class_learns_the_outline_of_its_union_alone(part):
    labels = torch.from_numpy(2 * disc(SHAPE, 36, 36, 28) + disc(SHAPE, 36, 36, 12))
    image = image_tensor(labels.numpy())
    out = TCGeodesicRefiner(features=4, nested=HEART)(
        logits_of(np.roll(labels, 3, 1)), image, features=FEATURES
    )
    (gradient,) = torch.autograd.grad(GeodesicLoss().parts(out, labels[None])[part], out.score)
    cheaper, radii = gradient[0, 1, 0].clamp_min(0), np.hypot(*np.indices((73, 73)) - 36.5)
    assert cheaper[abs(radii - 28) < 2.5].sum() > 0.9 * cheaper.sum()


class ByBrightness(nn.Module):
    def forward(self, images):
        return -24 * (images.mean(1, keepdim=True) - torch.arange(4)[:, None, None] / 3).abs()


@pytest.mark.parametrize("kind", ["picture", "tiles", "slices"])
def test_a_saved_model_closes_the_ring_in_every_path(kind, tmp_path):
    labels, spacing = heart(open_ring=True), None
    model = TCSegmenter(
        network=ByBrightness(),
        refiner=TCGeodesicRefiner(nested=HEART),
        spacing=0.7 if kind == "slices" else None,
    )
    model.save(tmp_path / "a.safetensors")
    model = TCSegmenter.load(tmp_path / "a.safetensors", network=ByBrightness())
    fixed = replace(model.preparation, intensities="fixed", span=((0, 255),))
    model.config = replace(
        model.config, preparation=replace(fixed, tile=40 if kind == "tiles" else None)
    )
    if kind == "slices":
        labels, spacing = np.dstack([labels] * 2), (1, 1, 8)
    found = model.predict(np.uint8(labels * 85), spacing=spacing).mask
    assert dice(found == 3, labels == 3) > 0.9
    assert all(is_closed(plane) for plane in np.moveaxis(np.atleast_3d(found), 2, 0))


@pytest.mark.parametrize(
    "nested", [{1: [1]}, {1: [2], 2: [1]}, {1: [3], 2: [3]}, {0: [1]}, {1: 2}, [1, 2], {1: [4]}]
)
def test_a_nesting_that_cannot_be_is_refused(nested):
    with pytest.raises(ValueError, match="nested"):
        TCGeodesicRefiner(nested=nested)(logits_of(heart()), image_tensor(heart()))

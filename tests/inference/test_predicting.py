"""`predict`, on networks whose answer is known: each reads its logits off the image."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from tcrefine import TCSegmenter, refine
from tcrefine.cli import main
from tcrefine.inference.confidence import judged_contours
from tcrefine.metrics import dice, instance_scores
from tests.drawn import disc, filled_contours, flower, painted


class Reader(torch.nn.Module):
    """The first channel gives the logits, and the second any depth."""

    def __init__(self, outputs):
        super().__init__()
        self.read = torch.nn.Conv2d(3, outputs, 1).requires_grad_(False)
        self.read.weight.copy_(12 * torch.eye(3)[:outputs, :, None, None])
        self.read.bias.fill_(-6)

    def forward(self, images):
        return self.read(images)


def reader(instances=False, **preparation):
    model = TCSegmenter(network=Reader(1 + instances), feature_layer="read", size=64)
    prepared = replace(model.preparation, **preparation)
    model.config = replace(model.config, classes=1, instances=instances, preparation=prepared)
    model.refiner.set_options(model="rsf", band_width=2, rounds=1)
    return model


def soft(mask, sigma=1):
    return ndimage.gaussian_filter(np.float32(mask), sigma)


def test_an_array_a_path_and_the_command_give_one_result(tmp_path):
    image = np.uint8(painted(flower()) * 255)
    Image.fromarray(image).save(tmp_path / "a.png")
    model = TCSegmenter.load("photo").train()
    result = model.predict(image)
    assert model.training
    assert main(["segment", str(tmp_path / "a.png"), "-o", str(tmp_path / "b.png")]) == 0
    np.testing.assert_array_equal(np.array(Image.open(tmp_path / "b.png")) > 0, result.mask)
    np.testing.assert_array_equal(model.predict(tmp_path / "a.png").mask, result.mask)
    assert dice(result.probability > 0.5, flower()) > 0.95
    assert 0.7 < result.contours[0].confidence <= 1


def test_a_volume_keeps_its_axes_and_contours_lie_on_its_own_pixels():
    truth = np.dstack([disc((40, 90), 50, 20, r) for r in (0, 12, 12, 0)])
    result = reader(spacing=0.5, size=None).predict(np.int16(truth) * 900, spacing=(1, 0.5, 6))
    assert dice(result.mask, truth) > 0.97
    assert [c.centroid for c in result.contours] == [pytest.approx((50, 20), abs=0.3)] * 2


def test_confidence_falls_with_doubt_also_when_nothing_is_found():
    model, mask = reader(), disc((64, 64), 30, 30, 16)
    sharp, hazy = (model.predict(soft(mask, sigma)) for sigma in (0.5, 6))
    assert 1 >= sharp.confidence > hazy.confidence + 0.05 > 0.05
    assert sharp.contours[0].confidence > hazy.contours[0].confidence + 0.05
    blank, doubtful = (model.predict(np.uint8(level * soft(mask))) for level in (3, 123))
    assert not (blank.mask | doubtful.mask).any()
    assert blank.confidence > 0.7 > 0.1 > doubtful.confidence >= 0
    model.config = replace(model.config, never_empty=True)
    assert model.predict(np.uint8(3 * soft(mask))).confidence < hazy.confidence


def test_an_outline_that_the_score_does_not_see_is_less_sure():
    found = reader().predict(soft(disc((64, 64), 30, 30, 16)))
    support = np.ones((64, 64))
    (seen,) = judged_contours(found.contours, found.mask, found.probability, support)
    support[:, :30] = 0  # half a circle, which is √π times the root of its area
    (unseen,) = judged_contours(found.contours, found.mask, found.probability, support)
    assert unseen.confidence / seen.confidence == pytest.approx(np.exp(-0.35 * np.pi**0.5), 0.03)


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_second_look_sharpens_a_small_object_and_mirrors_only_as_training_did(mirrored):
    truth = np.zeros((200, 240), bool)
    truth[120:160, 20:60] = flower(40)
    model, seen = reader(size=32), []
    model.config = replace(model.config, mirrored=mirrored)
    model.backbone.register_forward_pre_hook(lambda _, given: seen.append(given[0][0, 0]))
    once, twice = (model.predict(np.float32(truth), second_look=n) for n in (False, True))
    assert np.abs(twice.probability - truth).sum() < 0.9 * np.abs(once.probability - truth).sum()
    assert twice.contours[0].centroid == pytest.approx(ndimage.center_of_mass(truth)[::-1], abs=1.5)
    assert len(seen) == 3
    assert float(seen[2].sum() / seen[1].sum()) == pytest.approx(4, rel=0.01)
    assert (seen[2][:, 16:].sum() > seen[2][:, :16].sum()) == mirrored


@pytest.mark.parametrize(("radius", "runs"), [(8, 2), (16, 2), (22, 1)])
def test_an_automatic_second_look_is_taken_only_at_small_objects(radius, runs):
    model, seen = reader(), []
    model.config = replace(model.config, mirrored=True)
    model.backbone.register_forward_pre_hook(lambda *_: seen.append(1))
    model.predict(soft(disc((64, 64), 32, 32, radius)), second_look="auto")
    assert len(seen) == runs


def test_pieces_stay_by_their_evidence_and_not_by_their_area():
    large, small, faint = (
        disc((64, 64), *place) for place in ((16, 16, 12), (50, 12, 5), (40, 45, 15))
    )
    model, image = reader(), np.float32(large | small) + np.float32(0.55 * faint)
    assert len(model.predict(image).contours) == 3
    for option in ({"relative_evidence": 0.5}, {"evidence": 0.8}):
        found = model.predict(image, **option).mask
        assert found[small].mean() > 0.8
        assert not found[faint].any()
    assert not model.predict(np.float32(0.55 * faint), evidence=0.8).mask.any()


@pytest.mark.parametrize("block", [1024, 64])
def test_tiles_find_objects_of_any_extent_and_contours_match_the_mask(block, monkeypatch):
    monkeypatch.setattr("tcrefine.inference.blocks._PIXELS", block)
    monkeypatch.setattr("tcrefine.inference.blocks._TILES", 2)
    truth = np.any([disc((130, 200), x, y, 6) for x in range(12, 200, 27) for y in (15, 65)], 0)
    truth[100:110, 8:190] = True
    result = reader(tile=32).predict(soft(truth, 0.7))
    assert dice(result.mask, truth) > 0.97
    assert [c.status for c in result.contours] == ["ok"] * 15
    np.testing.assert_array_equal(filled_contours(result.contours, truth.shape), result.mask)
    assert reader(tile=32).predict(soft(truth, 0.7)[5:25, :22]).mask.sum() == pytest.approx(
        109, abs=12
    )


def test_touching_instances_get_a_number_and_a_contour_each():
    centres = np.array([(20, 20), (20, 36), (33, 28), (40, 70)])
    distances = np.linalg.norm(
        np.indices((56, 90)).transpose(1, 2, 0)[:, :, None] - centres, axis=3
    )
    truth = (distances.min(2) < 10) * (distances.argmin(2) + 1)
    image = np.dstack([soft(truth > 0, 0.7), (1 - distances.min(2) / 10).clip(0), 0 * truth])
    result = reader(instances=True, tile=40).predict(image)
    assert instance_scores(result.mask, truth).ap > 0.85
    assert [(c.label, c.status) for c in result.contours] == [(n, "ok") for n in (1, 2, 3, 4)]
    volume = reader(instances=True, tile=40, spacing=1).predict(
        np.stack([image, image[:, :]], 2), spacing=(1, 1, 3)
    )
    np.testing.assert_array_equal(volume.mask[..., 0], volume.mask[..., 1])


def test_refine_redraws_a_mask_with_a_trained_models_score(tmp_path):
    from tests.drawn import three_layers
    from tests.stored.cases import HERE

    model = TCSegmenter.load(HERE / "format-2.safetensors", network=three_layers())
    truth = flower()
    rough = ndimage.binary_erosion(truth, iterations=3) * np.uint8(7)
    result = refine(painted(truth), rough, refiner=model)
    assert np.unique(result.mask).tolist() == [0, 7]
    assert dice(rough > 0, truth) < 0.92 < 0.95 < dice(result.mask > 0, truth)
    assert not refine(painted(truth), 0 * rough, refiner=model).mask.any()


@pytest.mark.parametrize("shape", [(1, 1), (2, 37), (33, 31), (700, 90)])
@pytest.mark.parametrize("classes", [1, 3])
def test_a_second_look_changes_nothing_that_every_view_agrees_on(shape, classes):
    model = TCSegmenter(network=Reader(classes), feature_layer="read")
    model.config = replace(model.config, mirrored=True)
    image = np.zeros((*shape, 3), np.uint8)
    image[..., 0] = 255 * (classes > 1)
    image[: shape[0] // 3 + 1, : shape[1] // 4 + 1] = 255 * np.eye(3)[classes - 1]
    once, twice = (model.predict(image, second_look=n) for n in (False, True))
    np.testing.assert_allclose(twice.probability, once.probability, atol=1e-5)
    np.testing.assert_array_equal(twice.mask, once.mask)
    assert once.mask[0, 0]

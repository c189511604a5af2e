"""What the releases stored opens whole, and gives the masks kept in released-masks.npz."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from skimage import data

from tcrefine import TCGeodesicRefiner, TCSegmenter, refine
from tcrefine.metrics import dice, instance_scores
from tests.data.files import cells
from tests.drawn import flower, image_tensor, three_layers
from tests.stored import cases

EXPECTED = np.load(cases.HERE / "released-masks.npz")


def assert_same(found, expected):
    assert 0.001 < np.mean(expected > 0) < 0.9
    assert np.count_nonzero(found != expected) <= 0.002 * np.count_nonzero(expected)


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {"salient"}))
def test_a_released_model_gives_the_same_mask(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_same(getattr(cases, name)(), EXPECTED[name])


@pytest.mark.usefixtures("real_encoders")
def test_salient_gives_the_same_mask_and_refines_by_name():
    image, expected = data.camera()[::2, ::2], EXPECTED["salient"]
    assert_same(TCSegmenter.load("salient").predict(image).mask > 0, expected)
    assert dice(refine(image, expected, refiner="salient").mask, expected) > 0.98


def test_salient_has_the_head_of_photo_and_is_saved_with_it(tmp_path):
    TCGeodesicRefiner.load("salient").save(tmp_path / "a.safetensors")
    assert "refiner.correction." in " ".join(load_file(tmp_path / "a.safetensors"))
    heads = (TCGeodesicRefiner.load(n).correction for n in (tmp_path / "a.safetensors", "photo"))
    torch.testing.assert_close(*(head.state_dict() for head in heads), rtol=0, atol=0)


def test_a_file_of_format_1_keeps_its_options_and_weights():
    refiner = TCGeodesicRefiner.load(cases.HERE / "format-1.safetensors")
    assert (refiner.options.model, refiner.options.curvature_prior) == ("elastica", 0.02)
    assert refiner.options.landmarks.tolist() == [[40, 48], [60, 48]]
    assert refiner.score.edge_weight == 3


def test_a_file_of_format_2_keeps_its_network_and_its_score():
    """Its score was trained to find flowers from a network whose masks are too small."""
    segmenter = TCSegmenter.load(cases.HERE / "format-2.safetensors", network=three_layers())
    assert (segmenter.config.feature_layer, segmenter.preparation.size) == ("3", 64)
    assert (segmenter.refiner.options.trust, segmenter.refiner.options.min_piece) == (1.2, 0.02)
    out = segmenter(image_tensor(flower()))
    assert dice((out.network_logits[0, 0] > 0).numpy(), flower()) == pytest.approx(0.873, abs=0.005)
    assert dice((out.mask[0, 0] > 0.5).numpy(), flower()) == pytest.approx(0.969, abs=0.005)


def test_a_file_of_format_3_keeps_its_preparation_and_its_encoder():
    model = TCSegmenter.load(cases.HERE / "format-3.safetensors")
    assert (model.preparation.channels, model.preparation.intensities) == (9, "own")
    image, labels = cells(50)
    scores = instance_scores(model.predict(image).mask, labels)
    assert (scores.matches, scores.false_finds) == (2, 0)

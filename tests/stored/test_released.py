"""The masks that released models gave when they were released, kept in released-masks.npz."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from scipy import ndimage
from skimage import data

from tcrefine import TCGeodesicRefiner, TCSegmenter, refine
from tcrefine.cli import main
from tcrefine.metrics import dice
from tests.drawn import flower, image_tensor, three_layers

HERE = Path(__file__).parent


def segmented(source, checkpoint):
    assert main(["segment", source, "--checkpoint", str(checkpoint), "-o", f"out-{source}"]) == 0
    if source.endswith(".nii"):
        return np.asarray(nibabel.load(f"out-{source}").dataobj) > 0
    return np.array(Image.open(f"out-{source}")) > 0


def photo():
    Image.fromarray(data.coffee()[::2, ::2]).save("a.png")
    return segmented("a.png", "photo")


def atrium():
    x, y, z = np.indices((72, 80, 36)) - np.reshape([36, 38, 18], (3, 1, 1, 1))
    chamber = (x / 19) ** 2 + (y / 13) ** 2 + (z / 11) ** 2 < 1
    tissue = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=x.shape), 3)
    values = ndimage.gaussian_filter(500 * chamber + 3000 * np.abs(tissue) + 150, 1)
    nibabel.Nifti1Image(np.int16(values), np.diag([1.4, 1.4, 1.6, 1])).to_filename("a.nii")
    eager = TCSegmenter.load("atrium")  # as it is, it knows that this is no atrium
    eager.backbone.segmentation_head[0].bias.data += 13
    eager.save("eager.safetensors")
    return segmented("a.nii", "eager.safetensors")


def format_2():
    segmenter = TCSegmenter.load(HERE / "format-2.safetensors", network=three_layers())
    with torch.no_grad():
        return (segmenter(image_tensor(flower(120, 5))).mask[0, 0] > 0.5).numpy()


@pytest.mark.parametrize("model", [photo, atrium, format_2])
def test_a_released_model_gives_the_same_mask(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = np.load(HERE / "released-masks.npz")[model.__name__]
    assert 0.001 < expected.mean() < 0.9
    assert np.count_nonzero(model() != expected) <= 0.002 * expected.sum()


def test_salient_has_the_head_of_photo_and_is_saved_with_it(tmp_path):
    TCGeodesicRefiner.load("salient").save(tmp_path / "a.safetensors")
    assert "refiner.correction." in " ".join(load_file(tmp_path / "a.safetensors"))
    heads = (TCGeodesicRefiner.load(n).correction for n in (tmp_path / "a.safetensors", "photo"))
    torch.testing.assert_close(*(head.state_dict() for head in heads), rtol=0, atol=0)


@pytest.mark.usefixtures("real_encoders")
def test_salient_gives_the_same_mask_and_refines_by_name():
    image, expected = data.camera()[::2, ::2], np.load(HERE / "released-masks.npz")["salient"]
    found = TCSegmenter.load("salient").predict(image).mask > 0
    assert np.count_nonzero(found != expected) <= 0.002 * expected.sum()
    assert dice(refine(image, expected, refiner="salient").mask, expected) > 0.98

"""The masks that released models gave when they were released, kept in released-masks.npz."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from tcrefine import TCSegmenter
from tcrefine.cli import main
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

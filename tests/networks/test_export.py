import json
import os
from dataclasses import replace
from pathlib import Path

import onnxruntime
import pytest
import torch

import tcrefine
from tcrefine import TCSegmenter
from tests.drawn import flower, image_tensor

pytestmark = pytest.mark.filterwarnings("ignore")
IMAGE, OTHER = (image_tensor(flower(petals=n)[:80]) for n in (3, 5))


def centred(model):
    """An untrained model, moved so that it finds something."""
    network = model.eval().backbone
    head = network.head if hasattr(network, "head") else network.segmentation_head[0]
    torch.nn.init.normal_(model.refiner.score.out.weight, std=0.02)
    head.bias.data -= model.network_logits(OTHER).median().detach()
    return model


def served(model, path):
    model.export(path)
    session = onnxruntime.InferenceSession(path)
    return session, model.with_runtime(lambda images: session.run(None, {"images": images}))


def test_the_file_stands_alone_and_gives_predicts_mask(tiny_encoders, tmp_path):
    model = TCSegmenter(encoder="+".join(map(str, tiny_encoders)), size=64, decoder_channels=8)
    centred(model).refiner.set_options(second_look=True)
    model.config = replace(model.config, mirrored=True)
    session, elsewhere = served(model.train(), path := tmp_path / "a.onnx")
    assert model.backbone.training
    assert [p.name for p in tmp_path.iterdir()] == ["a.onnx"]
    assert os.fsencode(Path(tcrefine.__file__).parent) not in path.read_bytes()
    assert [(i.name, i.shape) for i in session.get_inputs()] == [("images", ["batch", 3, 64, 64])]
    assert [o.name for o in session.get_outputs()] == ["logits", "features"]
    preprocessing = json.loads(session.get_modelmeta().custom_metadata_map["preprocessing"])
    assert (preprocessing["size"], preprocessing["intensities"]) == (64, "display")

    images = [x[0].permute(1, 2, 0).numpy() for x in (OTHER, IMAGE, OTHER[..., :70])]
    for found, image in zip(elsewhere.predict_many(images), images, strict=True):
        expected = model.predict(image)
        assert 0.02 < expected.mask.mean() < 0.98
        assert abs(found.probability - expected.probability).max() < 1e-3
        assert (found.mask != expected.mask).mean() < 0.002
    with pytest.raises(FileExistsError):
        model.export(path)


def test_a_network_with_no_fixed_size_takes_any(tmp_path):
    model = centred(TCSegmenter(architecture="DeepLabV3Plus", encoder="tu-test_resnet", size=None))
    _, elsewhere = served(model, tmp_path / "a.onnx")
    for images in (OTHER, OTHER[..., :21, :50]):
        theirs, ours = (m.run_network(images)[:2] for m in (elsewhere, model))
        torch.testing.assert_close(theirs, ours, atol=1e-3, rtol=1e-3)


def test_torch_export_takes_the_network_and_the_refiner_says_why_not():
    model = centred(TCSegmenter(architecture="DeepLabV3Plus", encoder="tu-test_resnet", size=48))

    class Logits(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, images):
            return self.model.network_logits(images)

    exported = torch.export.export(Logits(), (IMAGE,)).module()
    torch.testing.assert_close(exported(OTHER), model.network_logits(OTHER))
    with pytest.raises(RuntimeError, match="exportable"):
        torch.jit.trace(model, IMAGE)

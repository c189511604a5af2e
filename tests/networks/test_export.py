import pytest
import torch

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


def test_onnxruntime_and_then_the_refiner_give_the_models_mask(tiny_encoders, tmp_path):
    import onnxruntime

    model = centred(
        TCSegmenter(encoder="+".join(map(str, tiny_encoders)), size=64, decoder_channels=8)
    )
    torch.onnx.export(
        model.exportable(), (IMAGE,), tmp_path / "a.onnx", input_names=["images"], verbose=False
    )
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    logits, features = map(torch.from_numpy, session.run(None, {"images": OTHER.numpy()}))
    found = model.refiner(logits, OTHER, features=features, grid=model.grid).mask[0, 0] > 0.5
    expected = model.predict(OTHER[0].permute(1, 2, 0).numpy()).mask
    assert 0.05 < expected.mean() < 0.95
    assert (found.numpy() != expected).mean() < 0.002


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

"""One contract for every kind of network."""

import lightning as L
import pytest
import torch
from torch import nn
from torchvision.models.segmentation import lraspp_mobilenet_v3_large

from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.training import SegmentationData, SegmenterModule
from tests.drawn import QUIET, flower, image_tensor, soft_logits, three_layers
from tests.networks.given import refined

pytestmark = pytest.mark.filterwarnings("ignore")
NETWORKS = {
    "DeepLabv3+": lambda: {"architecture": "DeepLabV3Plus", "decoder_channels": 8, "size": 48},
    "U-Net": lambda: {"architecture": "Unet", "encoder": "mobilenet_v2", "size": None},
    "torchvision": lambda: {
        "network": lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=1),
        "feature_layer": "backbone.4",
    },
    "three layers": lambda: {"network": three_layers(), "feature_layer": "3"},
}


def fit(segmenter, folder):
    trainer = L.Trainer(max_steps=3, limit_val_batches=1, default_root_dir=folder, **QUIET)
    trainer.fit(SegmenterModule(segmenter), SegmentationData(size=48, batch_size=2))
    return trainer


def snapshot(module):
    return torch.cat([t.flatten().float() for t in module.state_dict().values()])


@pytest.mark.parametrize("kind", NETWORKS)
def test_it_trains_saves_and_loads(kind, tmp_path):
    segmenter = TCSegmenter(**NETWORKS[kind]())
    before = snapshot(segmenter.backbone), snapshot(segmenter.refiner)
    trainer = fit(segmenter, tmp_path)
    assert trainer.callback_metrics["train/loss"].isfinite()
    assert not torch.equal(snapshot(segmenter.backbone), before[0])
    assert not torch.equal(snapshot(segmenter.refiner), before[1])

    segmenter.save(tmp_path / "model.safetensors")
    loaded = TCSegmenter.load(
        tmp_path / "model.safetensors", network=NETWORKS[kind]().get("network")
    )
    truth = flower()[:75, :90]
    image, logits = image_tensor(truth), soft_logits(truth)
    ours, theirs = (refined(m, image, logits) for m in (segmenter.half().float().eval(), loaded))
    assert torch.equal(ours.mask, theirs.mask)
    assert torch.equal(segmenter(image).network_logits, loaded(image).network_logits)
    assert ours.mask.shape == loaded(image).network_logits.shape == (1, 1, 75, 90)
    assert [c.status for c in theirs.contours[0]] == ["ok"]


def test_a_frozen_network_stays_as_it_is(tmp_path):
    network = nn.Sequential(nn.BatchNorm2d(3), three_layers()).requires_grad_(False)
    segmenter, before = TCSegmenter(network=network, feature_layer="1.3"), snapshot(network)
    fit(segmenter, tmp_path)
    assert torch.equal(snapshot(network), before)
    assert not any(p.requires_grad for p in network.parameters())
    assert segmenter.refiner.score.out.weight.any()


def test_mistakes_with_your_own_network_name_their_fix(tmp_path):
    with pytest.raises(ValueError, match=r"no layer 'decoder'.*'3'"):
        TCSegmenter(network=three_layers(), feature_layer="decoder")
    TCSegmenter(network=three_layers(), feature_layer="3").save(path := tmp_path / "a.safetensors")
    with pytest.raises(ValueError, match="network="):
        TCSegmenter.load(path)
    with pytest.raises(ValueError, match="do not fit the network that you gave"):
        TCSegmenter.load(path, network=three_layers(2))
    with pytest.raises(ValueError, match=r"Unknown architecture.*Unet"):
        TCSegmenter(architecture="You-Net")


@pytest.mark.parametrize(
    ("encoder", "white"), [("tu-tf_efficientnet_lite0", 1), ("resnet18", (1 - 0.485) / 0.229)]
)
def test_each_encoder_gets_its_own_normalisation(encoder, white):
    segmenter, seen = TCSegmenter(encoder=encoder, size=32, decoder_channels=8).eval(), []
    segmenter.backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    segmenter.network_logits(torch.ones(1, 3, 8, 8))
    assert seen[0][0, 0, 0, 0].item() == pytest.approx(white)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("learned", [False, True])
def test_half_precision_on_the_cpu_gives_the_same_mask(dtype, learned):
    segmenter = TCSegmenter.load("photo")
    if learned:
        segmenter = TCSegmenter(
            network=segmenter.backbone, feature_layer="decoder", size=None, mean=[0] * 3, std=[0.25]
        )
    image = image_tensor(flower())
    expected = segmenter.eval()(image).mask > 0.5
    for given in (image, image.to(dtype)):
        assert ((segmenter.to(dtype)(given).mask > 0.5) != expected).float().mean() < 0.01


def test_data_parallel_gathers_outputs(monkeypatch):
    """torch's own `gather`, with a concatenation in place of the copy between GPUs."""
    monkeypatch.setattr(
        nn.parallel.scatter_gather.Gather, "apply", lambda _, axis, *parts: torch.cat(parts, axis)
    )
    segmenter = TCSegmenter(network=three_layers(), feature_layer="3")
    shapes = (flower(48), flower(48) & ~flower(48)[::-1].T, flower(48) & False)
    parts = [refined(segmenter, image_tensor(s), soft_logits(s)) for s in shapes]
    gathered = nn.parallel.gather(parts, 0)
    assert torch.equal(gathered.mask, torch.cat([part.mask for part in parts]))
    assert gathered.network_logits.shape == (3, 1, 48, 48)
    assert gathered.score.requires_grad
    for ours, theirs in zip(gathered.contours, [part.contours[0] for part in parts], strict=True):
        assert [(c.status, c.is_hole) for c in ours] == [(c.status, c.is_hole) for c in theirs]
        assert [c.area for c in ours] == pytest.approx([c.area for c in theirs], abs=1e-2)


def test_no_gradient_needs_a_kernel_that_older_apple_gpus_lack(monkeypatch):
    monkeypatch.setattr("tcrefine.refiner.imaging.resize._ANTIALIASING_DEVICES", ())
    truth = flower(160)
    segmenter = TCSegmenter.load("photo")
    for model in (segmenter, TCSegmenter(network=three_layers(), feature_layer="3", size=32)):
        todo, seen = [model(image_tensor(truth).requires_grad_()).mask.grad_fn], set()
        while todo:
            if (node := todo.pop()) is not None and node not in seen:
                seen.add(node)
                todo += [earlier for earlier, _ in node.next_functions]
        names = {node.name() for node in seen}
        assert "ConvolutionBackward0" in names
        assert [name for name in names if "GridSampler" in name or "AaBackward" in name] == []


@pytest.mark.parametrize("kind", ["untrained", "photo", "learned"])
def test_torchs_default_type_changes_nothing(kind):
    """Lightning's "bf16-true" sets it during each step."""
    refiner = {"untrained": TCGeodesicRefiner(), "photo": TCGeodesicRefiner.load("photo")}.get(kind)
    layer = "decoder" if kind == "learned" else None
    segmenter = TCSegmenter(encoder="tu-test_resnet", size=70, refiner=refiner, feature_layer=layer)
    image, logits = image_tensor(flower(300)), soft_logits(flower(300))

    def run():
        out = refined(segmenter.eval(), image, logits, threshold=0.3, smoothing=0.01)
        return out.mask, out.logits, out.energy, GeodesicLoss()(out, logits > 0)

    expected = run()
    torch.set_default_dtype(torch.bfloat16)
    try:
        found = run()
    finally:
        torch.set_default_dtype(torch.float32)
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("channels", [2, 5])
def test_your_network_gets_every_channel_that_its_mean_names(channels):
    network, images = nn.Conv2d(channels, 1, 1), torch.rand(1, channels, 9, 9)
    segmenter = TCSegmenter(network=network, mean=[0.5] * channels)
    torch.testing.assert_close(segmenter(images).network_logits, network(images - 0.5))

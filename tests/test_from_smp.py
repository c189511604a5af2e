import numpy as np
import pytest
import segmentation_models_pytorch as smp
import torch

from tcrefine import TCGeodesicRefiner, TCSegmenter

SMALL = {"encoder_name": "tu-test_resnet", "encoder_weights": None}
NETWORKS = {
    "deeplab": lambda: smp.DeepLabV3Plus(**SMALL, decoder_channels=8, encoder_output_stride=8),
    "grey": lambda: smp.Unet(**SMALL, encoder_depth=3, decoder_channels=(8, 8, 4), in_channels=1),
    "five channels": lambda: smp.Linknet(**SMALL, in_channels=5, classes=3),
    "second head": lambda: smp.FPN(**SMALL, aux_params={"classes": 2}, decoder_merge_policy="cat"),
    "positional": lambda: smp.Segformer("tu-test_resnet", 5, None, 16),
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_it_gives_the_networks_own_logits_and_loads_with_no_code(kind, tmp_path):
    network = NETWORKS[kind]().half().float().eval()  # a file holds float16
    size = 36 if kind == "grey" else 32
    images = torch.rand(2, network.config["in_channels"], size, size)
    own = network((images - 0.4) / 0.2)
    own = own[0] if isinstance(own, tuple) else own
    model = TCSegmenter.from_smp(network, size=size, mean=0.4, std=0.2)
    assert model.backbone is network
    assert model.refiner.features == network.decoder(network.encoder(images)).shape[1]
    model.save(path := tmp_path / "model.safetensors")
    for wrapped in (model, TCSegmenter.load(path)):
        torch.testing.assert_close(wrapped(images).network_logits, own)


def test_logits_are_taken_before_an_activation():
    network, images = smp.Unet(**SMALL, activation="sigmoid").eval(), torch.rand(1, 3, 32, 32)
    logits = TCSegmenter.from_smp(network, size=32, mean=0, std=1).network_logits(images)
    torch.testing.assert_close(logits.sigmoid(), network(images))


def test_a_grey_network_sees_each_slice_of_a_scan_alone():
    model, seen = TCSegmenter.from_smp(NETWORKS["grey"](), size=None, mean=0, std=1), []
    model.backbone.register_forward_pre_hook(
        lambda _, inputs: seen.extend(inputs[0].amax((1, 2, 3)))
    )
    scan = np.zeros((32, 32, 3), np.int16)
    scan[8:24, 8:24, 1] = 100
    with pytest.warns(UserWarning, match="scans"):
        model.predict(scan, spacing=(1, 1, 2.7))
    assert [bool(top > 0) for top in seen] == [False, True, False]


def test_a_refiner_from_the_users_loop_is_kept_if_it_fits():
    network, refiner = NETWORKS["deeplab"](), TCGeodesicRefiner(features=8)
    settings = {"size": 32, "mean": 0, "std": 1}
    assert TCSegmenter.from_smp(network, **settings, refiner=refiner).refiner is refiner
    with pytest.raises(ValueError, match=r"reads 4 channels.*gives 8"):
        TCSegmenter.from_smp(network, **settings, refiner=TCGeodesicRefiner(features=4))


def test_what_cannot_be_known_or_rebuilt_is_refused():
    network = NETWORKS["deeplab"]()
    with pytest.raises(ValueError, match="from_smp"):
        TCSegmenter(network=network, feature_layer="decoder")
    with pytest.raises(ValueError, match="3 input"):
        TCSegmenter.from_smp(network, size=32, mean=(0, 0), std=1)
    with pytest.raises(TypeError, match="network="):
        TCSegmenter.from_smp(torch.nn.Conv2d(3, 1, 1), size=32, mean=0, std=1)
    network.decoder.block2[2] = torch.nn.GELU()
    with pytest.raises(ValueError, match="changed after it was built"):
        TCSegmenter.from_smp(network, size=32, mean=0, std=1)


def test_a_single_mean_makes_a_grey_model():
    model = TCSegmenter(encoder="tu-test_resnet", mean=[0.5], std=[0.5], size=32).eval()
    colours = torch.rand(1, 3, 32, 32)
    grey = colours.mean(1, keepdim=True)
    torch.testing.assert_close(model.network_logits(colours), model.network_logits(grey))

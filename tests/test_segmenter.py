import json
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.functional import closed_geodesic
from tcrefine.metrics import dice
from tests.drawn import dice_loss, flower, image_tensor, soft_logits

FLOWER = flower()
IMAGE = image_tensor(FLOWER)


def test_the_photo_checkpoint_segments_offline(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    segmenter = TCSegmenter.load("photo")
    out = segmenter(IMAGE)
    assert dice((out.mask[0, 0] > 0.5).numpy(), FLOWER) > 0.97
    assert all(p.dtype == torch.float32 and p.requires_grad for p in segmenter.parameters())


def test_the_route_through_the_cost_alone_reaches_the_first_layer():
    segmenter = TCSegmenter.load("photo")
    z = segmenter.network_logits(IMAGE)[0, 0]
    mask, _ = closed_geodesic((1 + z**2)[..., None].expand(-1, -1, 16), z.detach() > 0)
    dice_loss(mask, torch.from_numpy(FLOWER)).backward()
    gradient = next(segmenter.backbone.parameters()).grad
    assert gradient.isfinite().all()
    assert gradient.any()


@pytest.mark.parametrize(("size", "shape"), [(64, (37, 91)), (None, (37, 91)), (None, (3, 2))])
def test_a_batch_of_one_trains_at_any_size(size, shape):
    model = TCSegmenter(encoder="tu-test_resnet", decoder_channels=8, size=size, classes=3).train()
    images, target = torch.rand(1, 1, *shape), torch.ones(1, *shape, dtype=torch.long)
    optimiser, shares = torch.optim.Adam(model.parameters(), 1e-2), []
    for _ in range(8):
        out = model(images)
        shares.append(out.network_logits.softmax(1)[:, 1].mean().item())
        optimiser.zero_grad(), GeodesicLoss()(out, target).backward(), optimiser.step()
    assert shares[-1] > shares[0] + 0.05
    assert next(model.backbone.parameters()).grad.any()
    assert out.mask.shape == out.network_logits.shape == (1, 3, *shape)


def test_a_segmenter_round_trips_and_yields_its_refiner(tmp_path):
    segmenter, path = TCSegmenter.load("photo", model="elastica"), tmp_path / "model.safetensors"
    segmenter.save(path)
    assert torch.equal(TCSegmenter.load(path)(IMAGE).mask, segmenter(IMAGE).mask)
    assert TCGeodesicRefiner.load(str(path)).options.model == "elastica"
    assert {t.dtype for t in load_file(path).values()} == {torch.float16, torch.int64}
    assert path.stat().st_size < 25e6


def test_a_refiner_round_trips_with_its_maps_and_is_never_overwritten_silently(tmp_path):
    path = tmp_path / "refiner.safetensors"
    TCGeodesicRefiner(alignment=np.full((96, 96), 0.25), rounds=np.int64(2)).save(path)
    loaded = TCGeodesicRefiner.load(path)
    assert (loaded.options.rounds, loaded.options.alignment.mean()) == (2, 0.25)
    assert loaded(soft_logits(FLOWER), IMAGE).contours[0][0].status == "ok"
    with pytest.raises(FileExistsError):
        loaded.save(path)
    loaded.save(path, overwrite=True)
    with pytest.raises(ValueError, match="no network"):
        TCSegmenter.load(path)
    assert [p.name for p in tmp_path.iterdir()] == [path.name]


def with_metadata(path, **changes):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    save_file(
        {k: v.clone() for k, v in load_file(path).items()},
        path.with_suffix(".new"),
        metadata | changes,
    )
    path.with_suffix(".new").replace(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-9]), "cut off"),
        (lambda p: torch.save({"a": 1}, p), "never opened"),
        (lambda p: p.unlink(), "No checkpoint.*photo"),
        (lambda p: save_file({"a": torch.ones(1)}, p), "no tcrefine configuration"),
        (lambda p: with_metadata(p, format_version="99"), "version 99.*Upgrade"),
        (
            lambda p: with_metadata(p, config=json.dumps({"refiner": {"modle": "rsf"}})),
            "'modle'.*'model'",
        ),
        (lambda p: with_metadata(p, config=json.dumps({"refiner": {"head": True}})), "do not fit"),
    ],
)
def test_a_bad_checkpoint_names_its_cause(tmp_path, damage, message):
    path = tmp_path / "refiner.safetensors"
    TCGeodesicRefiner().save(path)
    damage(path)
    with pytest.raises((OSError, TypeError, ValueError), match=message):
        TCGeodesicRefiner.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"decoder_channels": 1_000_000},
        {"decoder_channels": 16_000},
        {"size": 10**6},
        {"encoder": "tu-resnext101_32x32d"},
    ],
)
def test_a_configuration_that_asks_for_the_impossible_is_refused(small_start, tmp_path, change):
    path = Path(shutil.copy(small_start, tmp_path))
    with safe_open(path, "pt") as file:
        config = json.loads(file.metadata()["config"])
    (config["backbone"]["preparation"] if "size" in change else config["backbone"]).update(change)
    with_metadata(path, config=json.dumps(config))
    with pytest.raises(ValueError, match="damaged") as raised:
        TCSegmenter.load(path)
    assert "(See" not in str(raised.value)  # which is said only of a network that was built


def test_infinite_buffers_and_plain_extra_state_are_kept(tmp_path):
    class Versioned(torch.nn.Conv2d):
        def __init__(self, state=None):
            super().__init__(3, 1, 1)
            self.state = state
            self.register_buffer("blocked", torch.tensor([0, -torch.inf if state else 0.0]))

        def get_extra_state(self):
            return self.state

        def set_extra_state(self, state):
            self.state = state

    TCSegmenter(network=Versioned({"version": 2})).save(path := tmp_path / "a.safetensors")
    loaded = TCSegmenter.load(path, network=Versioned()).backbone
    assert (loaded.state, loaded.blocked.tolist()) == ({"version": 2}, [0, -torch.inf])
    with pytest.raises(ValueError, match="nothing is pickled"):
        TCSegmenter(network=Versioned({1, 2})).save(path, overwrite=True)


def test_lightnings_checkpoint_is_told_how_to_convert(tmp_path):
    torch.save({}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="load_from_checkpoint"):
        TCSegmenter.load(tmp_path / "last.ckpt")


def test_an_encoder_with_no_weights_is_no_fault_of_the_connection():
    with pytest.raises(ValueError, match="no ImageNet weights"):
        TCSegmenter(architecture="Unet", encoder="tu-seresnet18", pretrained=True)


def test_pan_runs_on_small_views():
    model = TCSegmenter(architecture="PAN", encoder="tu-test_resnet", size=40).eval()
    assert model.network_logits(IMAGE).shape == (1, 1, 96, 96)

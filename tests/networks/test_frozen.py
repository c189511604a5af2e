"""Frozen encoders, and the checkpoints that name them."""

import json
import shutil
import socket

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tcrefine import GeodesicLoss, TCSegmenter
from tcrefine.networks.cache import FeatureCache
from tcrefine.networks.hub import DEFAULT_ENCODER, frozen_names
from tcrefine.networks.running import decode, encode
from tests.drawn import flower, image_tensor, soft_logits, three_layers
from tests.networks.given import refined
from tests.test_segmenter import with_metadata

IMAGE = image_tensor(flower(64))


def small(*folders):
    return TCSegmenter(encoder="+".join(map(str, folders)), size=64, decoder_channels=8).eval()


@pytest.mark.parametrize("chosen", [[0], [1], [0, 1]])
def test_dice_on_the_curve_reaches_the_decoder_and_no_frozen_weight(tiny_encoders, chosen):
    model = small(*(tiny_encoders[n] for n in chosen)).train()
    torch.nn.init.normal_(model.refiner.score.out.weight, std=0.05)
    out = refined(model, IMAGE, soft_logits(flower(64)))
    assert [c.status for c in out.contours[0]] == ["ok"]
    GeodesicLoss(pixel=0, margin=0, likelihood=0)(
        out, torch.from_numpy(flower(64))[None]
    ).backward()
    assert all(p.grad.any() for p in model.backbone.decoder.deep.parameters())
    assert not any(m.training for m in model.backbone.frozen[0].modules())
    assert all(p.grad is None for p in model.backbone.frozen.parameters())


def test_decoding_what_was_encoded_is_the_whole_network(tiny_encoders):
    own = TCSegmenter(network=three_layers().requires_grad_(False), feature_layer="3")
    for model in (small(*tiny_encoders), own):
        network, config = model.backbone, model.config
        kept, whole = encode(network, IMAGE, config), decode(network, IMAGE, config)
        assert kept
        torch.testing.assert_close(decode(network, IMAGE, config, kept), whole)
        assert not torch.equal(
            decode(network, IMAGE, config, [-k for k in kept]).logits, whole.logits
        )


def test_a_checkpoint_names_its_encoders_and_never_falls_back(tiny_encoders, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    first = shutil.copytree(tiny_encoders[0], tmp_path / "first/dino")
    model, path, whole = (
        small(first),
        tmp_path / "named.safetensors",
        tmp_path / "whole.safetensors",
    )
    model.save(path)
    model.save(whole, self_contained=True)
    assert not [name for name in load_file(path) if "frozen" in name]
    expected = TCSegmenter.load(path).network_logits(IMAGE)
    torch.testing.assert_close(expected, model.network_logits(IMAGE), atol=0.02, rtol=0)

    moved = shutil.move(first, tmp_path / "away")
    with pytest.raises(OSError, match=r"first/dino is not on this machine.*dino/ beside") as raised:
        TCSegmenter.load(path)
    assert "\n" not in str(raised.value)
    assert torch.equal(TCSegmenter.load(whole).network_logits(IMAGE), expected)
    beside = shutil.move(moved, tmp_path / "dino")
    assert torch.equal(TCSegmenter.load(path).network_logits(IMAGE), expected)

    weights = {k: v.clone() for k, v in load_file(beside / "model.safetensors").items()}
    weights["layernorm.bias"] += 0.01
    save_file(weights, beside / "model.safetensors")
    with pytest.raises(ValueError, match="other weights"):
        TCSegmenter.load(path)


def stored_config(path):
    with safe_open(path, "pt") as file:
        return file.metadata()["config"]


def test_a_checkpoint_holds_no_absolute_path_and_moves_with_its_encoder(tiny_encoders, tmp_path):
    model = small(shutil.copytree(tiny_encoders[0], tmp_path / "old/encoders/dino"))
    model.save(tmp_path / "old/run/a.safetensors")
    model.save(tmp_path / "b.safetensors", self_contained=True)
    TCSegmenter.load(tmp_path / "b.safetensors").save(tmp_path / "c.safetensors")
    shutil.move(tmp_path / "old", tmp_path / "new")
    for name in ("new/run/a", "b", "c"):
        assert tmp_path.name not in stored_config(path := tmp_path / f"{name}.safetensors")
        assert TCSegmenter.load(path).backbone.frozen[0].source.digest == model._sources()[0].digest


def test_another_configuration_of_the_encoder_is_refused(tiny_encoders, tmp_path):
    folder = shutil.copytree(tiny_encoders[0], tmp_path / "dino")
    small(folder).save(path := tmp_path / "a.safetensors")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"transformers_version": "0"}))
    TCSegmenter.load(path)
    (folder / "config.json").write_text(json.dumps(config | {"hidden_act": "relu"}))
    with pytest.raises(ValueError, match=r"another config\.json"):
        TCSegmenter.load(path)


@pytest.mark.parametrize("pinned", [True, False])
def test_a_model_outlives_an_update_on_the_hub(pinned, tiny_encoders, tmp_path, monkeypatch):
    """Files up to format 3 name no revision."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    (repository := tmp_path / "models--someone--tiny" / "refs").mkdir(parents=True)

    def publish(commit, change):
        folder = shutil.copytree(tiny_encoders[0], repository.parent / "snapshots" / commit)
        weights = {k: v + change for k, v in load_file(folder / "model.safetensors").items()}
        save_file(weights, folder / "model.safetensors")
        (repository / "main").write_text(commit)

    publish("b" * 40, 0)
    (model := small("someone/tiny")).save(path := tmp_path / "a.safetensors")
    config = json.loads(stored_config(path))
    assert config["frozen"][0]["revision"] == "b" * 40
    if not pinned:
        config["frozen"] = [{k: config["frozen"][0][k] for k in ("name", "sha256")}]
        with_metadata(path, config=json.dumps(config), format_version="3")
    publish("a" * 40, 1)
    assert TCSegmenter.load(path)._sources()[0].digest == model._sources()[0].digest


def test_names_of_each_kind_are_told_apart():
    assert "+".join(frozen_names("dinov2-small + sam2.1-hiera-tiny")) == DEFAULT_ENCODER
    assert [frozen_names(name) for name in ("resnet18", "tu-hf_hub:timm/resnet18")] == [[], []]
    with pytest.raises(ValueError, match="Unknown encoder 'dino'"):
        TCSegmenter(encoder="dino")


@pytest.mark.usefixtures("real_encoders")
def test_the_real_encoders_give_what_transformers_own_models_do(tmp_path):
    from transformers import Dinov2Model

    model = TCSegmenter(encoder=DEFAULT_ENCODER).eval()
    model.save(tmp_path / "a.safetensors")
    assert (tmp_path / "a.safetensors").stat().st_size < 25e6
    colours = torch.nn.functional.interpolate(IMAGE, (256, 256)) * 4 - 2
    tokens, *stages = (x for part in model.backbone.frozen for x in part(colours))
    assert [tuple(x.shape[1:3]) for x in stages] == [(96, 64), (192, 32), (384, 16), (768, 8)]
    pixels = torch.nn.functional.interpolate(colours, (224, 224), mode="bilinear", antialias=True)
    theirs = Dinov2Model.from_pretrained("facebook/dinov2-small")(pixels).last_hidden_state[:, 1:]
    assert torch.cosine_similarity(tokens[:, -384:].flatten(2).mT, theirs, 2).min() > 0.99


@pytest.mark.parametrize(("disk", "computed"), [(True, 5), (False, 8)])
def test_beyond_its_budget_what_is_kept_goes_to_disk_or_is_worked_out_again(
    tmp_path, monkeypatch, disk, computed
):
    monkeypatch.setattr("tcrefine.networks.cache._SPARE_DISK", 0 if disk else 2**62)
    kept, calls = FeatureCache(tmp_path / "kept", budget=500), []
    for n in [*range(5)] * 2:
        found = kept.get(
            str(n), lambda n=n: calls.append(n) or [torch.full((100,), n / 2), torch.tensor([1e6])]
        )
        assert [part.mean().item() for part in found] == [n / 2, 1e6]
    assert len(calls) == computed
    assert len([*tmp_path.glob("kept/*")]) == 3 * disk
    kept.clear()
    assert not [*tmp_path.iterdir()]

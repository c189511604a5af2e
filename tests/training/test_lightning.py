"""What people expect of any LightningModule."""

import math
import os
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import Timer

from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.metrics import dice
from tcrefine.training import SegmentationData, SegmenterModule, TrainingCLI
from tests.drawn import QUIET, three_layers

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fit.py"])


def tiny(**options):
    return SegmenterModule(TCSegmenter(network=three_layers(), feature_layer="3"), **options)


def fit(module, **settings):
    trainer = L.Trainer(**{"max_steps": 2, "limit_val_batches": 0, **QUIET, **settings})
    trainer.fit(module, SegmentationData(size=32, batch_size=2))
    return trainer


def test_predict_takes_the_data_module():
    found = L.Trainer(limit_predict_batches=2, **QUIET).predict(tiny(), SegmentationData(size=32))
    assert [out.mask.shape for out in found] == [(1, 1, 32, 32)] * 2


def test_a_checkpoint_opens_with_no_other_argument():
    segmenter = TCSegmenter(architecture="FPN", size=32, classes=1)
    fit(SegmenterModule(segmenter, network_rate=0.02), max_steps=1).save_checkpoint("a.ckpt")
    loaded = SegmenterModule.load_from_checkpoint("a.ckpt")
    assert (loaded.network_rate, loaded.segmenter.config) == (0.02, segmenter.config)
    assert all(map(torch.equal, loaded.segmenter.parameters(), segmenter.parameters()))


@pytest.mark.parametrize("flags", [[], ["--trainer.logger=false", "--data.workers=1"]])
def test_a_resumed_run_sees_the_batches_of_an_unbroken_one(flags, monkeypatch):
    step, seen, stops = SegmenterModule.training_step, [], [3]

    def watched(self, batch, index):
        if self.global_step in stops:
            stops.clear()
            raise SystemExit
        seen.append((self.global_step, batch["image"].sum().item()))
        return step(self, batch, index)

    def run(folder):
        line = f"--config {ROOT}/configs/shapes.yaml --data.size 32 --data.batch_size 2"
        line += " --checkpoint_every 2 --trainer.max_steps 4 --trainer.limit_val_batches 0"
        TrainingCLI([*line.split(), f"--trainer.default_root_dir={folder}", *flags]).fit()

    monkeypatch.setattr(SegmenterModule, "training_step", watched)
    with pytest.raises(SystemExit):
        run("broken")
    run("broken")
    run("whole")
    assert len(set(seen)) == len({total for _, total in seen}) == 4
    assert seen[:2] + seen[3:5] == seen[5:]


def test_a_time_limit_alone_anneals_the_rate(monkeypatch):
    """The clock gains a second at each step, so the rate follows a known cosine."""
    module, rates = tiny(objective="network"), []
    monkeypatch.setattr(Timer, "time_elapsed", lambda *_: len(rates))

    class Watch(L.Callback):
        def on_train_batch_start(self, trainer, *_):
            group = trainer.optimizers[0].param_groups[0]
            rates.append(group["lr"] / group["initial_lr"])

    fit(module, max_steps=-1, max_time={"seconds": 8}, callbacks=[Watch()])
    assert rates[1:] == pytest.approx([(1 + math.cos(math.pi * n / 8)) / 2 for n in range(1, 8)])


@pytest.mark.parametrize(
    ("own", "trainers", "clipped"),
    [(1e-3, None, True), (1e-3, 0, False), (0, None, False), (0, 1e-3, True)],
)
def test_clipping_can_be_set_and_turned_off_in_either_place(own, trainers, clipped):
    module = tiny(gradient_clip=own)
    fit(module, gradient_clip_val=trainers)
    norm = torch.nn.utils.get_total_norm([p.grad for p in module.segmenter.backbone.parameters()])
    assert (norm < 1.01e-3) == clipped


@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_every_precision_trains_and_validates(precision):
    module, types = tiny(network_rate=0.02), set()
    before = module.segmenter.backbone[0].weight.clone()
    module.segmenter.backbone[0].register_forward_hook(
        lambda layer, _, out: types.add(out.dtype) if layer.training else None
    )
    metrics = fit(
        module,
        precision=precision,
        max_steps=-1,
        max_epochs=1,
        limit_train_batches=2,
        limit_val_batches=1,
    ).callback_metrics
    assert metrics["train/loss"].isfinite()
    assert types == {torch.float64 if precision == "64-true" else torch.bfloat16}
    after = module.segmenter.backbone[0].weight
    assert not torch.equal(after, before.to(after))
    sample = SegmentationData(size=32).samples("val", None)[0]
    found = module.segmenter.float().eval()(sample["image"][None]).mask[0] > 0.5
    assert metrics["val/dice"] == pytest.approx(
        dice(found.numpy(), sample["target"].numpy() > 0), abs=0.03
    )


def test_ddp_does_not_wait_for_an_encoders_unused_layers():
    store = torch.distributed.FileStore("store", 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    segmenter = TCSegmenter(encoder="efficientnet-b0", size=32, decoder_channels=8)
    try:
        assert fit(SegmenterModule(segmenter), strategy="ddp", devices=1).global_step == 2
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_saved_files_follow_the_umask(umask, mode):
    before = os.umask(umask)
    try:
        tiny().segmenter.save("a.safetensors")
    finally:
        os.umask(before)
    assert Path("a.safetensors").stat().st_mode & 0o777 == mode


def test_options_survive_a_checkpoint_of_your_own_module():
    class Mine(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.parts = torch.nn.ModuleDict({"refiner": TCGeodesicRefiner(features=4)})

    mine, trainer = Mine(), L.Trainer(**QUIET)
    keys = [*mine.state_dict()]
    mine.parts.refiner.set_options(trust=0.3, landmarks=[[1, 2]])
    trainer.strategy.connect(mine)
    trainer.save_checkpoint("a.ckpt")
    options = Mine.load_from_checkpoint("a.ckpt", weights_only=True).parts.refiner.options
    assert (options.trust, options.landmarks.tolist()) == (0.3, [[1, 2]])
    assert [*mine.state_dict()] == keys


@pytest.mark.parametrize("loaded", [False, True])
def test_a_layer_frozen_in_eval_mode_stays_so_and_the_others_train(loaded):
    network = torch.nn.Sequential(torch.nn.BatchNorm2d(3), torch.nn.BatchNorm2d(3), three_layers())
    segmenter = TCSegmenter(network=network).train(not loaded)
    network[0].requires_grad_(False).eval()
    fit(SegmenterModule(segmenter, objective="network"))
    assert [bool(layer.running_mean.any()) for layer in network[:2]] == [False, True]


def test_a_checkpoint_leaves_frozen_encoders_out_and_opens_with_them(tiny_encoders):
    segmenter = TCSegmenter(encoder=str(tiny_encoders[0]), size=32, decoder_channels=8)
    fit(SegmenterModule(segmenter), max_steps=1).save_checkpoint("a.ckpt")
    assert not [key for key in torch.load("a.ckpt")["state_dict"] if "frozen" in key]
    loaded = SegmenterModule.load_from_checkpoint("a.ckpt").segmenter
    assert all(map(torch.equal, loaded.parameters(), segmenter.parameters()))

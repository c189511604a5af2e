import csv
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import lightning as L
import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.training import SegmentationData, SegmenterModule, TrainingCLI
from tcrefine.training.head.rough import rough_logits
from tcrefine.training.head.samples import Shapes, WithRoughMasks
from tests.drawn import QUIET, disc, painted

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore")


def small(**options):
    return TCSegmenter(size=32, decoder_channels=8, **options)


@pytest.mark.parametrize(
    ("objective", "moved"),
    [
        ("network", {"backbone"}),
        ("pixel", {"backbone", "correction"}),
        ("curve", {"backbone", "correction", "score"}),
    ],
)
def test_each_objective_trains_its_own_parts(objective, moved, tmp_path):
    segmenter = small(refiner=TCGeodesicRefiner(head=True))
    parts = {
        "backbone": segmenter.backbone,
        "correction": segmenter.refiner.correction,
        "score": segmenter.refiner.score,
    }
    before = {name: [p.clone() for p in part.parameters()] for name, part in parts.items()}
    data = SegmentationData(size=64, batch_size=2, rough_masks=True, drawn_share=0.3)
    trainer = L.Trainer(max_steps=3, limit_val_batches=0, default_root_dir=tmp_path, **QUIET)
    trainer.fit(SegmenterModule(segmenter, objective=objective, rough_share=0.5), data)
    assert {
        n for n, part in parts.items() if not all(map(torch.equal, part.parameters(), before[n]))
    } == moved
    assert all(p.requires_grad for p in segmenter.parameters())


@pytest.mark.parametrize("kind", ["photos", "volumes"])
def test_a_folder_with_several_classes_trains(tmp_path, kind):
    labels = (disc((40, 50), 20, 20, 12) * 1 + disc((40, 50), 20, 20, 6)).astype(np.uint8)
    for folder in (
        tmp_path / split / part for split in ("train", "val") for part in ("images", "masks")
    ):
        folder.mkdir(parents=True)
        values = labels if folder.name == "masks" else np.uint8(painted(labels)[..., 0] * 255)
        if kind == "photos":
            Image.fromarray(values).save(folder / "a.png")
        else:
            nibabel.Nifti1Image(np.dstack([values] * 3), np.diag([1, 2, 3, 1])).to_filename(
                folder / "a.nii.gz"
            )
    trainer = L.Trainer(max_epochs=2, default_root_dir=tmp_path, **QUIET)
    data, segmenter = SegmentationData(tmp_path, size=32, classes=3), small(classes=3)
    head = segmenter.backbone.segmentation_head[0]
    before = head.weight.clone()
    trainer.fit(SegmenterModule(segmenter, network_rate=0.01), data)
    # Weight decay alone would move them a hundredth as far.
    assert ((head.weight - before).abs().amax((1, 2, 3)) > 2e-3).all()
    shares = next(iter(data.val_dataloader()))["target"].mean((0, 2, 3))
    assert shares.tolist() == pytest.approx(np.bincount(labels.ravel()) / labels.size, abs=0.01)
    assert trainer.callback_metrics["val/images"] == (1 if kind == "photos" else 3)
    assert trainer.callback_metrics["train/loss"].isfinite()
    assert list((tmp_path / "overlays").glob("*-0.jpg"))


def test_a_killed_run_resumes_from_its_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fit.py"])
    line = f"--config {ROOT}/configs/shapes.yaml --data.size 32 --data.batch_size 2"
    line += " --checkpoint_every 2 --trainer.max_steps 5"
    arguments = [
        *line.split(),
        f"--trainer.default_root_dir={tmp_path}",
        "--trainer.log_every_n_steps=1",
        "--trainer.limit_val_batches=1",
    ]
    steps, step = [], SegmenterModule.training_step

    def mortal_step(self, *batch):
        steps.append(self.global_step)
        if len(steps) == 4:
            raise SystemExit
        return step(self, *batch)

    monkeypatch.setattr(SegmenterModule, "training_step", mortal_step)
    with pytest.raises(SystemExit):
        TrainingCLI(arguments).fit()
    TrainingCLI(arguments).fit()
    TrainingCLI(arguments).fit()
    assert steps == [0, 1, 2, 3, 2, 3, 4]
    assert TCSegmenter.load(tmp_path / "model.safetensors")(
        torch.rand(1, 3, 20, 20)
    ).mask.shape == (1, 1, 20, 20)
    with (tmp_path / "logs/version_1/metrics.csv").open() as stream:
        assert {"train/loss", "train/failed_curves", "val/dice"} <= set(next(csv.reader(stream)))


def test_a_misspelt_config_key_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fit.py"])
    (tmp_path / "bad.yaml").write_text(
        (ROOT / "configs/shapes.yaml").read_text().replace("batch_size", "bach_size")
    )
    with pytest.raises(SystemExit):
        TrainingCLI(["--config", str(tmp_path / "bad.yaml")])
    assert "bach_size" in capsys.readouterr().err


def test_ddp_survives_an_empty_rank_and_counts_each_image_once(tmp_path):
    script, environment = (
        Path(__file__).with_name("ddp_script.py"),
        {**os.environ, "PYTHONPATH": str(ROOT)},
    )
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=400, env=environment)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first["weights"] == second["weights"]
    assert first["predicted"] + second["predicted"] == first["scores"]["val/images"] == 5

    segmenter = small(refiner=TCGeodesicRefiner(head=True))
    segmenter.load_state_dict(torch.load(tmp_path / "weights.pt", weights_only=True))
    trainer = L.Trainer(default_root_dir=tmp_path, **QUIET)
    (alone,) = trainer.validate(SegmenterModule(segmenter), DataLoader(Shapes(range(5), 48)))
    assert first["scores"] == pytest.approx(alone, abs=1e-6)


def test_some_rough_masks_are_the_label_in_blocks():
    torch.manual_seed(0)
    target = torch.zeros(1, 90, 90)
    target[:, 13:71, 23:83] = 1  # no block's side divides all four edges
    sides = set()
    for _ in range(60):
        mask = rough_logits(target, None)[0] > 0
        edges = [int(n) + 1 for axis in (0, 1) for n in mask.diff(dim=axis).any(1 - axis).nonzero()]
        if 2 < len(edges) <= 8 and (side := math.gcd(*edges)) > 2:
            sides.add(side)
            assert (mask != target[0]).sum() <= 2 * side * 60
    assert len(sides) >= 3


def test_faint_copies_blur_the_edge_and_keep_the_label():
    torch.manual_seed(0)
    shapes = Shapes(range(12), 64)
    faint = WithRoughMasks(shapes, 0, faint_share=1)

    def contrast(sample):
        across = sample["target"].diff(dim=2)[0] != 0
        return sample["image"].diff(dim=2).abs().mean(0)[across].mean()

    pairs = [(shapes[n], faint[n]) for n in range(12)]
    assert all(torch.equal(clear["target"], soft["target"]) for clear, soft in pairs)
    assert sum(contrast(soft) for _, soft in pairs) < sum(contrast(clear) for clear, _ in pairs) / 2
    assert sum(torch.equal(soft["rough"] > 0, soft["target"] > 0) for _, soft in pairs) >= 5

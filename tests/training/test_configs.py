"""Each chain of configs runs from nothing, shrunk to one step on drawn data."""

import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import yaml
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.training import TrainingCLI
from tests.drawn import disc, painted

CURRENT, RELEASED = Path(__file__).parents[2] / "configs", Path(__file__).with_name("release-1")
CHAINS = {
    CURRENT: "photo-network photo-head photo atrium-network atrium",
    RELEASED: "photo-network photo-head photo photo-plain photo-control atrium-network "
    "atrium-planes atrium atrium-plain atrium-control",
}
SHRUNK = (
    "--data.size=32 --data.batch_size=2 --trainer.max_steps=1 --trainer.precision=32 "
    "--trainer.limit_val_batches=0 --trainer.enable_progress_bar=false "
    "--trainer.enable_model_summary=false"
)


def draw_data(root):
    label = disc((40, 40), 20, 20, 12).astype(np.uint8)
    for split in ("train", "val"):
        for part, values in (("masks", label), ("images", np.uint8(painted(label)[..., 0] * 255))):
            for data in ("msra", "heart"):
                (root / data / split / part).mkdir(parents=True)
            Image.fromarray(values).save(root / "msra" / split / part / "a.png")
            volume = nibabel.Nifti1Image(np.dstack([values] * 8), np.diag([1.25, 1.25, 1.25, 1]))
            volume.to_filename(root / "heart" / split / part / "a.nii.gz")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("folder", CHAINS, ids=["current", "released"])
def test_the_chains_run_from_nothing(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["fit.py"])
    monkeypatch.setenv("TCREFINE_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    draw_data(tmp_path)
    names = CHAINS[folder].split()
    assert {path.stem for path in folder.glob("*.yaml")} - {"shapes"} == set(names)
    for name in names:
        path, flags = folder / f"{name}.yaml", SHRUNK.split()
        config = yaml.safe_load(path.read_text())
        if name.endswith("-network"):
            small = ("pretrained=false", "size=32", "encoder=timm-regnetx_002")
            flags += [f"--model.segmenter.init_args.{setting}" for setting in small]
        TrainingCLI([f"--config={path}", *flags]).fit()
        result = Path("runs", name, "model.safetensors")
        for step in config.get("snapshots", ()):
            shutil.copy(result, result.with_stem(f"step-{step}"))
    assert TCSegmenter.load("runs/atrium/model.safetensors").preparation.spacing == 1.25

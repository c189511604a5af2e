"""Each kind of input, from `train` through `segment` and back."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.io.readers import read
from tests.data.files import save, shown, spot
from tests.io.test_dicom import series


@pytest.fixture
def train(tmp_path, monkeypatch, small_start):
    monkeypatch.chdir(tmp_path)

    def run(flags="", out="run"):
        line = f"train data -o {out} --objective network --from {small_start} --steps 2 {flags}"
        assert main(line.split()) == 0
        return TCSegmenter.load(f"{out}/model.safetensors")

    return run


def segment(source, flags=""):
    return main(f"segment {source} --checkpoint run/model.safetensors -o out {flags}".split())


def test_dicom_series_train_on_the_sets_own_range(train):
    Path("data/masks").mkdir(parents=True)
    for name in "ab":
        series(Path("data/images", name))
        scan = read(f"data/images/{name}")
        labels = scan.values[..., 0] > np.median(scan.values)
        scan.write_mask(Path(f"data/masks/{name}.nii.gz"), labels, overwrite=False)
    assert train().preparation.intensities == "fixed"
    assert segment("data/images") == 0
    found, truth = nibabel.load("out/a.nii.gz"), nibabel.load("data/masks/a.nii.gz")
    assert found.shape == truth.shape
    np.testing.assert_allclose(found.affine, truth.affine)


def test_nnunets_files_are_channels_of_one_case(train):
    for n in range(2):
        save(f"data/masks/case{n}", spot(n))
        for channel in range(2):
            save(f"data/images/case{n}_000{channel}", shown(spot(n + 5 * channel)))
    assert train().preparation.channels == 2
    assert segment("data/images") == 0
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["case0.png", "case1.png"]


def test_a_class_name_goes_round_the_loop_and_uncorrected_outlines_are_noticed(train, capsys):
    Path("data/images").mkdir(parents=True)
    for n in range(2):
        Image.fromarray(shown(spot(n), n)).save(f"data/images/{n}.png")
        shapes = [{"label": "coin", "shape_type": "rectangle", "points": [[2, 2], [45, 45]]}]
        content = {"imagePath": f"{n}.png", "imageHeight": 48, "imageWidth": 48, "shapes": shapes}
        Path(f"data/images/{n}.json").write_text(json.dumps(content))
    eager = train()
    eager.refiner.set_options(threshold=0.001, evidence=0)
    eager.save("run/model.safetensors", overwrite=True)
    Image.fromarray(shown(spot(7))).save("new.png")
    assert segment("new.png", "--contours labelme") == 0
    assert {shape["label"] for shape in json.loads(Path("out/new.json").read_text())["shapes"]} == {
        "coin"
    }
    for file in ("new.png", "out/new.json"):
        shutil.copy(file, "data/images")
    assert train(out="again").config.names == ("coin",)
    assert "new.json: these are a model's own outlines" in capsys.readouterr().out

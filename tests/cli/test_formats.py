"""Drawn labels and scans of every format, through the commands."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.arrays.predicting import Prediction
from tcrefine.cli import main
from tcrefine.network.config import BackboneConfig
from tcrefine.network.preparation import Preparation
from tests.cli.found import drawn

BOXES = {"dog": (4, 6, 24, 30), "cat": (30, 10, 50, 34)}  # left, top, right, bottom


def corners(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def labelme(boxes):
    shapes = [{"label": name, "points": corners(*box)} for name, box in boxes]
    return "a.json", {"shapes": shapes, "imageHeight": 40, "imageWidth": 56, "imagePath": "a.png"}


def geojson(boxes):
    features = [
        {"type": "Feature", "properties": {"classification": {"name": name}}}
        | {"geometry": {"type": "Polygon", "coordinates": [corners(*box)]}}
        for name, box in boxes
    ]
    return "a.geojson", {"type": "FeatureCollection", "features": features}


def coco(boxes):
    return "all.json", {
        "images": [{"id": 3, "file_name": "a.png", "height": 40, "width": 56}],
        "categories": [{"id": n, "name": name} for n, (name, _) in enumerate(boxes, 1)],
        "annotations": [
            {"image_id": 3, "category_id": n, "segmentation": [np.ravel(corners(*box)).tolist()]}
            for n, (_, box) in enumerate(boxes, 1)
        ],
    }


def save(folder, dialect, boxes=None):
    name, document = dialect(boxes or BOXES.items())
    Path(folder).mkdir(exist_ok=True)
    Path(folder, name).write_text(json.dumps(document))


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


IMAGE = np.full((40, 56), 30, np.uint8)
IMAGE[6:30, 4:24], IMAGE[10:34, 30:50] = 140, 230


@pytest.fixture(autouse=True)
def _image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Image.fromarray(IMAGE).save("images/a.png")


def run(line):
    return main(line.split())


@pytest.mark.parametrize("ours", [labelme, geojson, coco])
@pytest.mark.parametrize("theirs", [labelme, geojson, coco])
def test_classes_are_matched_by_name_in_any_two_formats(ours, theirs):
    save("found", ours, [("dog", (4, 6, 14, 30)), ("ant", BOXES["cat"])])
    save("labels", theirs)
    assert run("evaluate found labels -o scores.csv") == 0
    (row,) = rows("scores.csv")
    assert [row[f"dice of {name}"] for name in ("dog", "cat", "ant")] == ["0.666667", "0.0", "0.0"]


@pytest.mark.parametrize(("dialect", "masks"), [(labelme, "images"), (coco, "masks/all.json")])
def test_refine_writes_the_names_back(dialect, masks):
    save(Path(masks).parts[0], dialect)
    flags = "--measure --contours labelme --contours coco-folder --contours geojson --overlay"
    assert run(f"refine images {masks} -o out --refiner none {flags}") == 0
    sides = {row["class"]: float(row["centroid_x"]) for row in rows("out/a.measures.csv")}
    assert sides == pytest.approx({"dog": 13.5, "cat": 39.5}, abs=0.5)
    for export in ("a.json", "coco.json", "a.geojson"):
        assert run(f"evaluate out/{export} {masks} -o scores.csv --overwrite") == 0
        assert min(float(rows("scores.csv")[0][f"dice of {name}"]) for name in BOXES) > 0.95


def test_touching_shapes_stay_apart_as_instances_of_their_class():
    save("masks", labelme, [("dog", (4, 6, 24, 18)), ("dog", (4, 18, 24, 30))])
    assert run("refine images masks -o out --refiner none --measure --mask-kind instances") == 0
    found = [(row["object"], row["class"]) for row in rows("out/a.measures.csv")]
    assert found == [("1", "dog"), ("2", "dog")]
    assert run("evaluate out masks --mask-kind instances -o scores.csv") == 0
    assert rows("scores.csv")[0]["ap50"] == "1.0"


def test_trace_takes_a_drawn_stroke():
    save("strokes", geojson, [("stroke", (37, 18, 43, 26))])
    assert run("trace images strokes -o out") == 0
    assert np.mean((np.array(Image.open("out/a.png")) > 0) == (IMAGE == 230)) > 0.97


def test_a_scan_of_two_channels_is_one_case_and_keeps_its_format():
    header = {"space": "left-posterior-superior", "space directions": np.diag([1, 1, 3.0])}
    volume = np.dstack([IMAGE] * 2)
    for name, values in (("s/x_0000", 0 * volume), ("s/x_0001", volume), ("m/x", volume // 200)):
        Path(name).parent.mkdir(exist_ok=True)
        nrrd.write(f"{name}.nrrd", values, header)
    assert run("refine s m -o out --refiner none --measure --overlay") == 0
    assert np.mean(nrrd.read("out/x.nrrd")[0] == volume // 200) > 0.99
    assert sum(float(r["volume"]) for r in rows("out/x.measures.csv")) == pytest.approx(
        2880, rel=0.03
    )


def test_segment_writes_the_soft_map_and_each_contours_confidence():
    assert run("segment images -o out --probability --measure --review") == 0
    soft, mask = tifffile.imread("out/a.probability.tif"), np.array(Image.open("out/a.png")) > 0
    assert (soft.dtype, soft.shape) == (np.float32, mask.shape)
    assert 0 <= soft[~mask].mean() < 0.5 < soft[mask].mean() <= 1
    (entry,) = rows("out/review.csv")
    assert int(entry["objects"]) == len(rows("out/a.measures.csv")) > 0
    assert all(0 <= float(r["confidence"]) <= 1 for r in [entry, *rows("out/a.measures.csv")])


@pytest.fixture
def model(monkeypatch):
    """Makes every checkpoint a model that predicts the given mask."""

    def install(mask, network, **config):
        found = drawn(mask)
        names = dict(enumerate(config.get("names", ()), 1))
        result = Prediction(
            mask, np.float32(mask > 0), found.contours, 0.5, network, network,
            instances=config.get("instances", False), names=names,
        )  # fmt: skip
        stand_in = SimpleNamespace(
            config=BackboneConfig(**config), preparation=Preparation(), predict=lambda _: result
        )
        monkeypatch.setattr(TCSegmenter, "load", lambda *_: stand_in)

    return install


def test_a_models_classes_are_scored_and_written_by_their_names(model):
    mask = (IMAGE == 140) + 2 * (IMAGE == 230)
    model(mask, mask, classes=3, names=("dog", "cat"))
    save("labels", labelme)  # in which the cat is class 1
    assert run("evaluate images labels --checkpoint m -o scores.csv") == 0
    assert rows("scores.csv")[0]["dice"] == "1.0"
    assert run("segment images --checkpoint m -o out --measure") == 0
    assert [row["class"] for row in rows("out/a.measures.csv")] == ["dog", "cat"]


def test_an_instance_model_is_scored_against_the_pieces_of_its_network(model):
    cells = (IMAGE == 140) * np.where(np.arange(40)[:, None] < 18, 300, 2) + (IMAGE == 230)
    model(cells, cells > 0, instances=True)
    halves = [("dog", (4, 6, 24, 18)), ("dog", (4, 18, 24, 30))]
    save("labels", labelme, [*halves, ("dog", BOXES["cat"])])
    assert run("evaluate images labels --checkpoint m -o scores.csv") == 0
    (row,) = rows("scores.csv")
    assert (row["ap"], row["baseline_ap"]) == ("1.0", "0.25")
    assert run("segment images --checkpoint m -o out --measure --overlay --review") == 0
    np.testing.assert_array_equal(Image.open("out/a.png"), cells)
    assert [row["object"] for row in rows("out/a.measures.csv")] == ["1", "2", "300"]

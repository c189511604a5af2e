"""The loop: segment, review, correct. Results are drawn, so that only the outputs are tested."""

import base64
import csv
import io
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as run_lengths
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from tcrefine import TCSegmenter
from tcrefine.cli import main, segment
from tcrefine.cli.outputs import Outcome
from tcrefine.io.colours import COLOURS
from tcrefine.io.overlay import Canvas, as_picture, draw_overlay
from tcrefine.io.readers import read_labels
from tcrefine.io.review import thumbnail
from tcrefine.metrics import instance_scores, shape_scores
from tests.cli.found import drawn
from tests.drawn import disc

RADII = {"b.png": 14, "<b onclick=x>&amp;.png": 8, "=a.png": 11}  # their confidence is 5% of it


def shape(radius):
    return disc((40, 50), 24, 19, radius) & ~disc((40, 50), 24, 19, 3)


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    """The files that were segmented."""
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    for name, radius in RADII.items():
        Image.fromarray(shape(radius) * np.uint8(radius)).save(f"images/{name}")
    names = []

    def outcome(_, image, result):
        names.append(image.path.name)
        mask = image.values[..., 0] > 0
        return Outcome(image, drawn(mask, confidence=image.values.max() / 20), mask)

    monkeypatch.setattr(segment, "_outcome", outcome)
    monkeypatch.setattr(TCSegmenter, "predict_many", lambda _, images, **__: iter(images))
    return names


def run(flags, images="images"):
    return main(["segment", images, "-o", "out", *flags.split()])


def listed():
    with open("out/review.csv", newline="", encoding="utf-8") as stream:
        return [(row["file"], float(row["confidence"])) for row in csv.DictReader(stream)]


RANKED = [("<b onclick=x>&amp;.png", 0.4), ("'=a.png", 0.55), ("b.png", 0.7)]


class Page(HTMLParser):
    def __init__(self):
        super().__init__()
        self.attributes, self.texts = [], []
        self.feed(Path("out/review.html").read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_self_contained_least_sure_first_and_lists_failures():
    Path("images/broken.png").write_text("x")
    assert run("--review") == 1
    assert listed() == [("broken.png", 0), *RANKED]
    page, names = Page(), ["broken.png", *sorted(RADII, key=RADII.get)]
    assert [text for text in page.texts if text in names] == names
    assert not {"href", "onclick"} & {name for name, _ in page.attributes}
    sources = [value.split(",")[1] for name, value in page.attributes if name == "src"]
    assert [Image.open(io.BytesIO(base64.b64decode(s))).size for s in sources] == [(360, 288)] * 3


def test_a_resumed_or_repeated_run_covers_every_image_and_repeats_no_work(runs):
    assert run("--review", "images/b.png") == run("--review") == 0
    Path("out/review.csv").unlink()
    assert run("--review", "images/b.png") == 0
    assert (listed(), len(runs)) == (RANKED, 3)


def test_a_review_never_describes_a_mask_that_was_replaced(capsys):
    assert run("--review") == 0
    Image.fromarray(shape(5) * np.uint8(5)).save("images/b.png")
    assert run("--overwrite") == run("--review") == 0
    assert listed() == [("b.png", 0.25), *RANKED[:2]]
    assert "is not this result" not in capsys.readouterr().err
    Image.fromarray(shape(9)).save("out/b.png")
    assert run("--measure") == 1
    assert capsys.readouterr().err.count("is not this result") == 1
    assert not Path("out/b.measures.csv").exists()


def test_notes_in_the_review_table_are_not_lost(capsys):
    assert run("--review") == 0
    Path("out/review.csv").write_text("checked")
    assert run("--review") == 1
    assert Path("out/review.csv").read_text() == "checked"
    assert run("--review --overwrite") == 0
    assert listed() == RANKED


def test_even_noise_makes_a_small_thumbnail():
    assert len(thumbnail(Canvas(np.random.default_rng(0).random((360, 360, 3)), 360))) <= 16_000


def test_corrected_labelme_files_are_never_replaced(capsys):
    assert run("--contours labelme") == 0
    corrected = json.loads(Path("out/b.json").read_text())
    corrected["shapes"][0]["points"][0][0] += 1
    Path("out/b.json").write_text(json.dumps(corrected))
    before = Path("out/=a.json").read_text()
    assert run("--contours labelme --overwrite --simplify 0") == 0
    assert json.loads(Path("out/b.json").read_text()) == corrected
    assert len(Path("out/=a.json").read_text()) > 2 * len(before)
    assert "b.json may hold a person's labels" in capsys.readouterr().err


def test_holes_and_touching_instances_survive_the_way_back(monkeypatch):
    cells = shape(17) * np.where(np.arange(50) < 31, 5, 2)
    cells[35:, :6] = 2
    found = drawn(cells, names={1: "cell"}, instances=True)
    monkeypatch.setattr(segment, "_outcome", lambda _, image, result: Outcome(image, found))
    assert run("--contours labelme", "images/b.png") == 0
    back = read_labels("out/b.json")
    assert back.names == {1: "cell"}
    assert instance_scores(back.objects, cells) == (1, 1, 0, 0, 2)
    assert shape_scores(back.values, cells > 0) == pytest.approx((0, 0, 1), abs=0.02)


def test_labelme_files_are_not_written_beside_the_inputs(capsys):
    assert main(["segment", "images/b.png", "-o", "images/mask.png", "--contours", "labelme"]) == 2
    assert "finished labels" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pycocotools_scores_a_folders_file_against_labels_with_their_own_ids():
    labels = {
        "info": {},
        "images": [],
        "categories": [{"id": 4, "name": "ring"}],
        "annotations": [],
    }
    for name, radius in RADII.items():
        code = run_lengths.encode(np.asfortranarray(shape(radius), np.uint8))
        labels["images"].append(
            {"id": radius, "file_name": f"val/{name}", "height": 40, "width": 50}
        )
        labels["annotations"].append(
            {"id": radius, "image_id": radius, "category_id": 4, "iscrowd": 0, "area": 99}
            | {"segmentation": code | {"counts": code["counts"].decode()}}
        )
    Path("labels.json").write_text(json.dumps(labels))
    assert run("--contours coco-folder", "images/b.png") == 0
    assert run("--contours coco-folder --coco-ids labels.json") == 0
    truth, ours = COCO("labels.json"), COCO("out/coco.json")
    assert [a["score"] for a in ours.anns.values()] == [0.75] * 3
    for results in (ours, truth.loadRes(ours.dataset["annotations"])):
        scoring = COCOeval(truth, results, "segm")
        scoring.evaluate(), scoring.accumulate(), scoring.summarize()
        assert scoring.stats[0] == pytest.approx(1)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 9])
def test_every_channel_shows_in_a_picture(channels):
    colours = np.array(as_picture(np.eye(channels)[None]))[0]
    assert len(np.unique(colours, axis=0)) == channels
    assert colours.max(1).min() > 50


def test_an_overlay_draws_the_start_where_it_was_and_lists_only_what_it_shows():
    picture = draw_overlay(np.zeros((40, 50, 1)), shape(17), shape(9), drawn(shape(9)).contours)
    pixels = np.array(picture)

    def where(role):
        y, x = np.nonzero((pixels == tuple(bytes.fromhex(COLOURS[role][1:]))).all(2))
        return np.hypot((x + 0.5) / 18 - 24.5, (y + 0.5) / 18 - 19.5)[x > 100], (x < 100).any()

    for role, radius in (("start", 17), ("curve", 9)):
        distances, in_legend = where(role)
        assert (distances.max(), in_legend) == (pytest.approx(radius, abs=0.7), True)
    assert not where("not ok")[1]

import base64
import csv
import io
import json
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from PIL import Image
from pycocotools.coco import COCO
from scipy import ndimage

from tcrefine import refine
from tcrefine.io.correcting import as_labelme
from tcrefine.io.exports import as_coco, as_geojson, as_svg
from tcrefine.io.findings import Findings
from tcrefine.io.tables import as_csv
from tests.cli.found import drawn
from tests.drawn import painted


@pytest.fixture(scope="module", params=[(0, 4), (1, 1.5), (2, 0.5)])
def result(request):
    seed, smoothness = request.param
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(70, 90)), smoothness)
    labels = np.digitize(field / field.std(), [-0.3, 1])
    refined = refine(painted(labels, noise=0.1), labels * 3, refiner=None)
    return Findings(refined.mask, refined.contours)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pycocotools_reads_back_the_same_mask(result, tmp_path):
    (tmp_path / "a.json").write_text(as_coco(result, "a.png"))
    coco, mask = COCO(tmp_path / "a.json"), np.zeros_like(result.mask)
    for annotation in coco.anns.values():
        pixels = coco.annToMask(annotation)
        mask += pixels * annotation["category_id"]
        assert pixels.sum() == annotation["area"]
    np.testing.assert_array_equal(mask, result.mask)


def test_geojson_is_valid_and_holds_each_pixel_centre_of_its_label(result):
    (y, x), mask = np.indices(result.mask.shape) + 0.5, np.zeros_like(result.mask)
    polygons = []
    for feature in json.loads(as_geojson(result, "a.png"), parse_constant=pytest.fail)["features"]:
        polygons.append(shapely.geometry.shape(feature["geometry"]))
        assert polygons[-1].is_valid
        assert polygons[-1].exterior.is_ccw
        mask += shapely.contains_xy(polygons[-1], x, y) * feature["properties"]["label"]
    assert any(polygon.interiors for polygon in polygons)
    np.testing.assert_array_equal(mask, result.mask)


def test_coco_holes_are_joined_into_polygons(result):
    annotations = json.loads(as_coco(result, "a.png"))["annotations"]
    assert len(annotations) == sum(not contour.is_hole for contour in result.contours)
    assert {(a["iscrowd"], type(a["segmentation"])) for a in annotations} == {(0, list)}


def test_geojson_names_the_class_where_qupath_looks(result):
    for feature in json.loads(as_geojson(result, "a.png"))["features"]:
        properties = feature["properties"]
        assert properties["classification"]["name"] == str(properties["label"])


@pytest.mark.parametrize("tolerance", [0.5, 2, 50])
def test_simplified_polygons_are_valid_near_and_smaller(result, tolerance):
    full, simple = (
        [shapely.geometry.shape(f["geometry"]) for f in json.loads(text)["features"]]
        for text in (as_geojson(result, "a.png"), as_geojson(result, "a.png", tolerance))
    )
    assert shapely.is_valid(simple).all()
    assert [len(p.interiors) for p in simple] == [len(p.interiors) for p in full]
    assert shapely.hausdorff_distance(simple, full).max() <= tolerance
    assert shapely.get_num_coordinates(simple).sum() < 0.7 * shapely.get_num_coordinates(full).sum()


def test_svg_starts_at_the_images_corner_and_keeps_names_as_text():
    full, name = np.ones((20, 30), bool), '<script>"a&b"</script>\x07.png'
    found = Findings(full, refine(painted(full), full, refiner=None).contours, {1: name})
    title, path = ElementTree.fromstring(as_svg(found, name))
    assert path.get("data-class") == title.text
    assert (title.text, len(title)) == (name.replace("\x07", "\ufffd"), 0)
    points = np.array([word for word in path.get("d").split() if word not in "MLZ"], float).reshape(
        -1, 2
    )
    np.testing.assert_allclose([points.min(0), points.max(0)], [(0, 0), (30, 20)], atol=1e-3)


def test_csv_keeps_names_as_text_and_numbers_as_numbers():
    text = as_csv([{"name": "=1+1", "gain": -0.5}, {"name": 'a,"b"\nc', "gain": 1}])
    assert list(csv.reader(io.StringIO(text)))[1:] == [["'=1+1", "-0.5"], ['a,"b"\nc', "1"]]


@pytest.mark.parametrize("text", ["a\r=2+2", "a\r\nb", "a\n", 'a"', "a\x00b", "a\u2028b"])
def test_any_text_stays_in_its_cell_and_its_heading(text):
    table = as_csv([{text: text, "n": 1}])
    assert list(csv.reader(io.StringIO(table, newline=""))) == [[text, "n"], [text, "1"]]


def test_a_heading_is_no_formula():
    assert as_csv([{"=a": 1}]) == "'=a\n1\n"


CELLS = np.zeros((40, 60), int)
CELLS[5:20, 5:20], CELLS[5:20, 20:30], CELLS[25:35, 40:50], CELLS[10:14, 10:14] = 7, 3, 7, 0


def test_an_instance_in_two_pieces_is_one_object_with_its_number_and_figures():
    found = drawn(CELLS, names={1: "cell"}, instances=True)
    coco = json.loads(as_coco(found, "a.png"))
    assert coco["categories"] == [{"id": 1, "name": "cell"}]
    assert [(a["id"], a["area"], a["bbox"], a["score"]) for a in coco["annotations"]] == [
        (3, 150, [20, 5, 10, 15], 0.75),
        (7, 309, [5, 5, 45, 30], 0.75),
    ]
    _, split = json.loads(as_geojson(found, "a.png"))["features"]
    figures = split["properties"]["measurements"]
    assert figures["area"] == pytest.approx(shapely.geometry.shape(split["geometry"]).area)
    assert (figures["confidence"], split["properties"]["classification"]["name"]) == (0.75, "cell")


@pytest.mark.parametrize("tolerance", [None, 0, 2])
def test_labelme_polygons_cover_what_the_contours_do_and_cut_no_hole(result, tmp_path, tolerance):
    picture = partial(Image.new, "L", result.mask.shape[::-1])
    file = json.loads(as_labelme(result, tmp_path / "a.npy", tmp_path, picture, tolerance))
    objects = sorted(result.objects, key=lambda item: -item.outline.area)
    for shape, item in zip(file["shapes"], objects, strict=True):
        shell, *holes = (ring.points + 0.5 for ring in item.rings)
        exact, ring = shapely.Polygon(shell, holes), shapely.LinearRing(shape["points"])
        reach = (1 if tolerance is None else tolerance) + 0.02
        assert exact.buffer(reach).covers(ring)
        assert abs(shapely.Polygon(ring).area - exact.area) <= reach * exact.length / 2
        assert shape["label"] == str(item.outline.label)


@pytest.mark.parametrize(
    ("name", "mode", "linked"),
    [("a.png", "P", True), ("a.jpg", "RGB", True), ("a.png", "I;16", False), ("a.bmp", "P", False)],
)
def test_a_labelme_file_links_to_its_image_or_holds_one(tmp_path, name, mode, linked):
    Image.new(mode, (60, 40)).save(tmp_path / name)
    (out := tmp_path / "deep/out").mkdir(parents=True)
    picture = partial(Image.new, "RGB", (60, 40))
    file = json.loads(as_labelme(drawn(CELLS), tmp_path / name, out, picture))
    assert (out / file["imagePath"]).samefile(tmp_path / name)
    assert (file["imageData"] is None) == linked
    assert linked or Image.open(io.BytesIO(base64.b64decode(file["imageData"]))).size == (60, 40)

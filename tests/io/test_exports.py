import csv
import io
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from pycocotools.coco import COCO
from scipy import ndimage

from tcrefine import refine
from tcrefine.io.exports import as_coco, as_csv, as_geojson, as_svg
from tests.drawn import painted


@pytest.fixture(scope="module", params=[(0, 4), (1, 1.5), (2, 0.5)])
def result(request):
    seed, smoothness = request.param
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(70, 90)), smoothness)
    labels = np.digitize(field / field.std(), [-0.3, 1])
    return refine(painted(labels, noise=0.1), labels * 3, refiner=None)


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
    title, path = ElementTree.fromstring(as_svg(refine(painted(full), full, refiner=None), name))
    assert (title.text, len(title)) == (name.replace("\x07", "\ufffd"), 0)
    points = np.array([word for word in path.get("d").split() if word not in "MLZ"], float).reshape(
        -1, 2
    )
    np.testing.assert_allclose([points.min(0), points.max(0)], [(0, 0), (30, 20)], atol=1e-3)


def test_csv_keeps_names_as_text_and_numbers_as_numbers():
    text = as_csv([{"name": "=1+1", "gain": -0.5}, {"name": 'a,"b"\nc', "gain": 1}])
    assert list(csv.reader(io.StringIO(text)))[1:] == [["'=1+1", "-0.5"], ['a,"b"\nc', "1"]]

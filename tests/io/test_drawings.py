import base64
import io
import json

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pycocotools import mask as coco
from scipy import ndimage

from tcrefine import refine
from tcrefine.data.meaning import LabelFolder
from tcrefine.io import documents
from tcrefine.io.annotations import shapes
from tcrefine.io.correcting import as_labelme
from tcrefine.io.exports import as_coco, as_geojson
from tcrefine.io.findings import Findings
from tcrefine.io.folders import labels_in
from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tests.drawn import disc, painted

HEIGHT, WIDTH = 40, 60
Y, X = np.indices((HEIGHT, WIDTH)) + 0.5
DISC = disc((HEIGHT, WIDTH), 30, 20, 9)
POINTS = st.lists(
    st.tuples(st.integers(-2000, 8000), st.integers(-2000, 6000)), min_size=3, max_size=9
).map(lambda points: np.array(points) / 100 + np.pi / 1000 * np.array([1, 0.37]))
quickly = settings(max_examples=40, deadline=None, derandomize=True)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def saved(path, document, encoding="utf-8"):
    path.write_text(json.dumps(document, ensure_ascii=False), encoding=encoding)
    return path


def image(folder, name="a.png"):
    return Record(folder / name, np.zeros((HEIGHT, WIDTH, 1), np.uint8))


def box(left, top, right, bottom):
    return (left < X) & (right > X) & (top < Y) & (bottom > Y)


def ring(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def shape(label, kind, points, **more):
    return {"label": label, "shape_type": kind, "points": points, **more}


def labelme(*drawn, **more):
    return {"shapes": drawn, "imageHeight": HEIGHT, "imageWidth": WIDTH, **more}


def square(label, at=0, **more):
    return shape(label, "rectangle", [[at, 0], [at + 5, 5]], **more)


def coco_file(*annotations, names=("a.png",), categories=((1, "cell"),)):
    size = {"height": HEIGHT, "width": WIDTH}
    return {
        "images": [{"id": n, "file_name": name, **size} for n, name in enumerate(names)],
        "categories": [{"id": number, "name": name} for number, name in categories],
        "annotations": [{"image_id": 0, "category_id": 1} | a for a in annotations],
    }


def feature(name, *rings, kind="Polygon"):
    properties = {"objectType": "annotation"} | ({"classification": {"name": name}} if name else {})
    geometry = {"type": kind, "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def png(mask):
    Image.fromarray(mask.astype(np.uint8)).save(stream := io.BytesIO(), "PNG")
    return base64.b64encode(stream.getvalue()).decode()


@quickly
@given(POINTS)
def test_a_polygon_covers_the_pixel_centres_that_shapely_finds(points):
    sheet = shapes.Sheet([shapes.Shape("a", lambda size: shapes.polygon([points], size), 0)], None)
    labels = shapes.painted(sheet, (HEIGHT, WIDTH), {"a": 1})[0]
    np.testing.assert_array_equal(labels, shapely.contains_xy(shapely.Polygon(points), X, Y))


@pytest.mark.parametrize(
    ("drawn", "expected"),
    [
        (shape("a", "polygon", ring(5, 8, 30, 20)[:4]), box(5, 8, 30, 20)),
        ({"label": "a", "points": ring(5, 8, 30, 20)}, box(5, 8, 30, 20)),
        (shape("a", "rectangle", [[70, 20], [5, -8]]), box(5, 0, 60, 20)),
        (shape("a", "rectangle", ring(5, 8, 30, 20)[:4]), box(5, 8, 30, 20)),
        (shape("a", "circle", [[50, 10], [59, 22]]), np.hypot(X - 50, Y - 10) <= 15),
        (shape("a", "mask", [[20, 10], [44, 34]], mask=png(DISC[10:35, 20:45])), DISC),
        (shape("a", "mask", [[-3, 0], [66, 39]], mask=png(np.pad(DISC, [(0, 0), (3, 7)]))), DISC),
    ],
)
def test_each_of_labelmes_shapes_is_filled(tmp_path, drawn, expected):
    mask = read_labels(saved(tmp_path / "a.json", labelme(drawn)))
    np.testing.assert_array_equal(mask.values, expected)
    assert mask.names == {1: "a"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_is_read_in_any_encoding(tmp_path, encoding):
    document = labelme(square("Läsion"), imagePath="..\\images\\a.png")
    assert read_labels(saved(tmp_path / "a.json", document, encoding)).names == {1: "Läsion"}


def test_a_name_has_one_number_across_a_folder_even_after_a_change(tmp_path):
    saved(tmp_path / "a.json", labelme(square("vein")))
    saved(tmp_path / "b.json", labelme(square("artery"), square("vein", 9), square("2", 20)))
    saved(tmp_path / "notes.json", {"about": "nothing"})
    (tmp_path / "c.json").write_text("{")
    first, second = (read_labels(tmp_path / f"{name}.json") for name in "ab")
    assert first.names == second.names == {1: "artery", 2: "2", 3: "vein"}
    assert [first.values[0, 0], *second.values[0, [0, 9, 20]]] == [3, 1, 3, 2]
    assert read_labels(saved(tmp_path / "a.json", labelme(square("wall")))).names[4] == "wall"


def test_names_that_look_alike_are_one_class(tmp_path):
    drawn = map(square, ["Läsion", "La\u0308sion ", "Läsion\0", None, ""])
    mask = read_labels(saved(tmp_path / "a.json", labelme(*drawn)))
    assert mask.names == {1: "Läsion", 2: "unclassified"}


def test_reserved_and_spelt_names_mean_what_they_say(tmp_path):
    drawn = square("255"), square("_background_", 3), square("__ignore__", 9), square("0", 20)
    mask = LabelFolder(path := saved(tmp_path / "a.json", labelme(*drawn))).read(path)
    assert mask.values[0, [0, 3, 9, 20]].tolist() == [255, 0, -1, 1]
    np.testing.assert_array_equal(mask.unknown, box(9, 0, 14, 5))
    mask = read_labels(saved(tmp_path / "a.json", labelme(square("#ff8000"))))
    assert (mask.coloured, mask.values[0, 0]) == (True, 0xFF8000)


def test_touching_shapes_are_objects_apart_unless_they_share_a_group(tmp_path):
    drawn = square("a"), square("a", 5, group_id=0), square("a", 20, group_id=0), square("b", 30)
    path = saved(tmp_path / "a.json", labelme(*drawn))
    mask = read_labels(path)
    assert mask.values[0, [0, 5, 20, 30]].tolist() == [1, 1, 1, 2]
    assert mask.objects[0, [0, 5, 20, 30]].tolist() == [1, 2, 2, 3]
    np.testing.assert_array_equal(mask.numbered().values, mask.objects)


def test_shapes_are_laid_on_a_smaller_copy_of_their_image(tmp_path):
    path = saved(tmp_path / "a.json", labelme(shape("a", "polygon", ring(4, 8, 30, 20))))
    mask = read_labels(path, Record.of_array(np.zeros((20, 30))))
    np.testing.assert_array_equal([mask.values, mask.objects], [box(4, 8, 30, 20)[::2, ::2]] * 2)


def test_a_shape_with_no_area_gets_a_note(tmp_path):
    path = saved(tmp_path / "a.json", labelme(square("a"), shape("b", "line", [[0, 9], [9, 30]])))
    with pytest.warns(UserWarning, match="line"):
        assert read_labels(path).values.sum() == 25


@pytest.mark.filterwarnings("ignore")
@quickly
@given(st.lists(POINTS, min_size=1, max_size=2))
def test_coco_gives_what_pycocotools_does(tmp_path_factory, rings):
    polygons = [ring(1, 1, 3, 3), *rings]
    polygons = [np.ravel(points).tolist() for points in polygons[bool(rings[0][0, 0] > 30) :]]
    packed = coco.merge(coco.frPyObjects(polygons, HEIGHT, WIDTH))
    expected = coco.decode(packed)
    changes = np.flatnonzero(np.diff(expected.ravel("F"), prepend=0))
    counts = np.diff([0, *changes, expected.size]).tolist()
    for outline in (
        polygons,
        packed | {"counts": counts},
        packed | {"counts": packed["counts"].decode()},
    ):
        document = coco_file(
            {"segmentation": outline}, {"segmentation": [[0, 0, 1, 0, 1, 1, 0, 1]]}
        )
        path = saved(tmp_path_factory.mktemp("coco") / "a.json", document)
        np.testing.assert_array_equal(read_labels(path).values, expected | box(0, 0, 1, 1))


def test_one_coco_file_serves_each_of_its_images(tmp_path):
    small, large = ([np.ravel(ring(*r)).tolist()] for r in [(9, 9, 14, 14), (5, 5, 30, 30)])
    document = coco_file(
        {"segmentation": small, "category_id": 0},
        {"segmentation": large, "category_id": 1},
        {"segmentation": small, "image_id": 1},
        names=["C:\\data\\a.jpg", "x/b.png", "../y/b.png"],
        categories=[(0, "nucleus"), (1, "cell")],
    )
    path = saved(tmp_path / "all.json", document)
    first = read_labels(path, image(tmp_path))
    assert first.names == {1: "cell", 2: "nucleus"}
    np.testing.assert_array_equal(first.values, 1 * box(5, 5, 30, 30) + box(9, 9, 14, 14))
    areas = [read_labels(path, image(tmp_path, f"{part}/b.png")).values.sum() for part in "xy"]
    assert areas == [25, 0]
    assert [np.count_nonzero(read_labels(entry).values) for entry in labels_in(path)] == [
        625,
        25,
        0,
    ]
    for name, count in (("b.png", 2), ("c.png", 0)):
        with pytest.raises(ValueError, match=f"lists {count} images"):
            read_labels(path, image(tmp_path, name))


@pytest.mark.parametrize("wrap", [list, lambda f: {"type": "FeatureCollection", "features": f}])
def test_qupaths_features_keep_their_holes_and_classes(tmp_path, wrap):
    features = [
        feature("Tumor", ring(2, 2, 30, 30), ring(8, 8, 20, 20)),
        feature("Stroma", [ring(40, 2, 45, 9)], [ring(50, 2, 55, 9)], kind="MultiPolygon"),
        feature(None, ring(0, 0, 60, 40)),
    ]
    with pytest.warns(UserWarning, match="region"):
        mask = read_labels(saved(tmp_path / "a.geojson", wrap(features)), image(tmp_path))
    assert (mask.names, mask.objects.max()) == ({1: "Stroma", 2: "Tumor"}, 2)
    expected = 2 * (box(2, 2, 30, 30) & ~box(8, 8, 20, 20)) + box(40, 2, 45, 9) + box(50, 2, 55, 9)
    np.testing.assert_array_equal(mask.values, expected)


def test_geojson_alone_has_no_size_to_lay_another_mask_on(tmp_path):
    mask = read_labels(saved(tmp_path / "a.geojson", feature(None, ring(2, 3, 9, 5))))
    assert (mask.record, mask.values.shape, mask.values.sum()) == (None, (5, 9), 14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(labelme(square("a")))[:-9], "cut off"),
        ("[" * 100_000, "nested"),
        ('"' + '\\"' * 100_000, "not JSON"),
        ({"regions": []}, "another kind"),
        (labelme({"label": "a"}), "lacks 'points'"),
        (labelme("a"), "wrong form"),
        (labelme(shape("a", "spline", [])), "'spline' is unknown"),
        (labelme(shape("a", "polygon", [[0, 0], [9, 1e30], [float("nan"), 1]])), "points"),
        (labelme(square("a", 500)), "none of its shapes"),
        (labelme(imageHeight=10**6, imageWidth=10**6), "over the limit"),
        (coco_file({"bbox": [1, 1, 5, 5]}), "no segmentation"),
        (coco_file({"segmentation": {"size": [40, 60], "counts": [5, 5]}}), "run lengths"),
        (coco_file({"segmentation": {"size": [40, 60], "counts": "55"}}), "run lengths"),
        (feature("a", ring(500_000, 4e6, 500_100, 4.1e6)), "none of its shapes"),
        (feature("a", ring(0, 0, 9, 9)) | {"crs": {"name": "EPSG:4326"}}, "on a map"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_json_is_named_with_its_cause_in_one_line(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ValueError, match=rf"\A.*a\.json.*{message}.*\Z"):
        read_labels(tmp_path / "a.json", image(tmp_path))


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (documents, "MAX_BYTES"),
        (documents, "MAX_VALUES"),
        (shapes, "MAX_POINTS"),
        (shapes, "MAX_SHAPES"),
    ],
)
def test_json_has_limits(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(ValueError, match="over the limit"):
        read_labels(saved(tmp_path / "a.json", labelme(*[square("a")] * 4)))


@pytest.mark.parametrize(
    ("name", "export"),
    [
        ("a.coco.json", lambda found, image: as_coco(found, image.name)),
        ("a.geojson", lambda found, image: as_geojson(found, image.name)),
        ("a.json", lambda found, image: as_labelme(found, image, image.parent, None, 0)),
    ],
)
@pytest.mark.parametrize("names", [{}, {3: "cell", 6: "wall"}])
def test_our_exports_read_back_to_the_same_mask(tmp_path, name, export, names):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(HEIGHT, WIDTH)), 1.5)
    labels = np.digitize(field / field.std(), [-0.5, 1])
    result = refine(painted(labels, noise=0.1), labels * 3, refiner=None)
    assert any(contour.is_hole for contour in result.contours)
    Image.new("L", (WIDTH, HEIGHT)).save(path := tmp_path / "a.png")
    (tmp_path / name).write_text(export(Findings(result.mask, result.contours, names), path))
    mask = read_labels(tmp_path / name, read(path))
    assert len(mask.names) == 2
    for number, shown in mask.names.items():
        label = {"3": 3, "cell": 3, "6": 6, "wall": 6}[shown]
        assert number == label or (names and name == "a.json")  # labelme has only names
        np.testing.assert_array_equal(mask.values == number, result.mask == label)


def test_brackets_in_text_are_not_nesting(tmp_path):
    assert documents.load_json(saved(tmp_path / "a.json", ['\\"' + "[" * 99])) == ['\\"' + "[" * 99]


def test_labels_are_never_an_image(tmp_path):
    with pytest.raises(ValueError, match="holds labels"):
        read(saved(tmp_path / "a.json", labelme(square("a"))))


def test_json_that_is_not_unicode_is_refused_and_not_garbled(tmp_path):
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read_labels(saved(tmp_path / "a.json", labelme(square("肿瘤")), "gbk"))


@pytest.mark.parametrize(
    ("first", "second", "label"),
    [({}, {}, -1), ({}, {"attributes": {"occluded": False}}, 1), ({"iscrowd": 1}, {}, 1)],
    ids=["COCO", "CVAT", "all"],
)
def test_a_crowd_is_ignored_unless_it_only_marks_a_brush_mask(tmp_path, first, second, label):
    runs = {"size": [HEIGHT, WIDTH], "counts": [HEIGHT * 30, HEIGHT * 30]}
    document = coco_file(
        {"segmentation": [np.ravel(ring(2, 2, 9, 9)).tolist()], **first},
        {"segmentation": runs, "iscrowd": 1, **second},
    )
    mask = read_labels(saved(tmp_path / "a.json", document))
    np.testing.assert_array_equal(mask.values, box(2, 2, 9, 9) + label * box(30, 0, 60, 40))
    assert mask.objects.max() == 1 + (label > 0)
    mask.record.write_mask(tmp_path / "b.png", mask.values, mask, overwrite=False)
    np.testing.assert_array_equal(Image.open(tmp_path / "b.png"), mask.values % 256)


def test_a_far_vertex_is_clipped_and_never_walked_to(tmp_path, monkeypatch):
    monkeypatch.setattr(coco, "frPyObjects", None)
    path = saved(tmp_path / "a.json", coco_file({"segmentation": [[0, 0.2, 9e6, 9e6, 9e6, 0]]}))
    np.testing.assert_array_equal(read_labels(path).values, X > Y - 0.2)

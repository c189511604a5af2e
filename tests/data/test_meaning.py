"""A folder of masks has one meaning, and no label is left out of it."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image

from tcrefine.data.inventory import take_inventory
from tcrefine.data.meaning import LabelFolder
from tcrefine.io.readers import read
from tests.data.files import shown
from tests.drawn import disc
from tests.io.test_masks import paletted

SIZE = (48, 64)
LEFT, RIGHT = disc(SIZE, 16, 16, 10), disc(SIZE, 46, 30, 8)
BOTH = np.uint8(LEFT + 2 * RIGHT)
IMAGES, MASKS = Path("data/images"), Path("data/masks")


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    IMAGES.mkdir(parents=True)
    MASKS.mkdir()


def save(path, content, **options):
    (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(
        path, **options
    )


def write(*masks):
    for n, mask in enumerate(masks):
        save(IMAGES / f"{n}.png", shown(np.zeros(np.shape(mask)[:2]), n))
        save(MASKS / f"{n}.png", mask)


def trained(**options):
    data = take_inventory(Path("data"), **options)
    return data, [data.read(pair).labels for pair in data.splits["train"]]


def tabled(*tables):
    return [np.uint8(table)[BOTH] for table in tables]


@pytest.mark.parametrize(
    ("tables", "ignore", "labels"),
    [
        ([(0, 128, 255), (0, 128, 128), (0, 255, 0)], None, {128, 255}),
        ([(0, 128, 0), (0, 255, 0)], None, {128, 255}),
        ([(0, 128, 255), (0, 255, 0), (0, 0, 255)], None, {128, 255}),
        ([(0, 85, 170), (0, 85, 255)], None, {85, 170, 255}),
        ([(0, 1, 2), (0, 255, 0)], 255, {1, 2}),
        ([(0, 1, 255), (0, 255, 0)], 255, {1}),
        ([(0, 1, 1), (0, 255, 255)], None, {1, 255}),
        ([(0, 254, 3), (0, 255, 4)], None, {3, 4, 254, 255}),
    ],
)
def test_255_means_the_same_in_every_file_and_command(tables, ignore, labels):
    write(*(masks := tabled(*tables)))
    data, seen = trained()
    for folder in (LabelFolder(MASKS), LabelFolder(MASKS, IMAGES)):
        assert (folder.meaning.ignore, folder.meaning.labels) == (ignore, labels)
        assert folder.meaning == data.meaning
    for mask, own in zip(masks, seen, strict=True):
        np.testing.assert_array_equal(own < 0, mask == ignore)


def scattered(seed, count, radii=(6,) * 9):
    places = np.random.default_rng(seed).permutation(9)[:count]
    discs = (
        disc((64, 64), 11 + 20 * (p % 3), 11 + 20 * (p // 3), r)
        for p, r in zip(places, radii, strict=False)
    )
    return np.uint8(sum(n * inside for n, inside in enumerate(discs, 1)))


def test_masks_that_number_objects_are_instances_unasked():
    write(*(scattered(n, 3 + n % 4) for n in range(8)))
    data, seen = trained()
    assert (data.instances, data.classes, seen[3].max()) == (True, 1, 6)
    assert trained(kind="labels")[0].classes == 7
    assert not trained(binary=True)[0].instances


def test_equally_many_equal_objects_are_refused_until_the_user_says():
    write(*(scattered(n, 3) for n in range(8)))
    with pytest.raises(ValueError, match="--mask-kind instances or --mask-kind labels"):
        trained()
    assert trained(kind="instances")[0].instances


@pytest.mark.parametrize(
    "mask",
    [
        lambda n: scattered(n, 3, (3, 6, 9)),
        lambda n: np.roll(scattered(0, 4), n % 3, 0),
        lambda n: np.uint8(
            sum(disc((64, 64), 20 + 3 * n, 40 - 2 * n, r) for r in (18, 12, 5)[: 2 + n % 2])
        ),
        lambda n: np.rot90(
            np.pad(np.uint8([[1, 2, 3]]).repeat(9, 0).repeat(9, 1), [(5, 50), (9, 28)]), n
        ).copy(),
    ],
    ids=["by size", "by place", "nested", "side by side"],
)
def test_classes_with_one_component_each_stay_classes(mask):
    write(*map(mask, range(8)))
    assert trained()[0].classes > 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("labels", "names", "ignore"),
    [
        ({"background": 0, "cell": 1, "ignore": 2}, {1: "cell"}, 2),
        ({"0": "background", "1": "rim", "2": "cup"}, {1: "rim", 2: "cup"}, None),
        ({"background": 0, "disc": [1, 2], "cup": [2]}, {1: "1", 2: "cup"}, None),
    ],
)
def test_a_data_sets_own_word_is_obeyed(labels, names, ignore, encoding):
    write(BOTH, BOTH)
    text = json.dumps({"labels": labels}, indent=1)
    Path("data/dataset.json").write_text(text, encoding, newline="\r\n")
    data, seen = trained()
    assert (data.meaning.names, data.meaning.ignore) == (names, ignore)
    np.testing.assert_array_equal(seen[0], np.where(ignore == BOTH, -1, BOTH.astype(int)))
    write(BOTH * 3)
    with pytest.raises(ValueError, match=r"label 3, which dataset\.json"):
        trained()


def test_a_colour_is_the_same_class_in_every_file():
    black, red, blue = (0, 0, 0), (255, 0, 0), (0, 0, 255)
    covered = np.uint8([red, red, blue])[BOTH]
    write(np.uint8([black, red, blue])[BOTH], covered, paletted(BOTH, [black, blue, red]))
    data, seen = trained()
    assert data.shown_labels == ["#0000ff", "#ff0000"]
    np.testing.assert_array_equal(seen, tabled((0, 2, 1), (2, 2, 1), (0, 1, 2)))


def test_palettes_in_different_orders_are_read_by_their_colours():
    colours = np.array([(0, 0, 0), (255, 0, 0), (0, 0, 255)])
    write(paletted(BOTH, colours), paletted(np.array([0, 2, 1])[BOTH], colours[[0, 2, 1]]))
    np.testing.assert_array_equal(*trained()[1])


@pytest.mark.parametrize("frame", ["stored", "displayed"])
def test_an_upside_down_photo_follows_the_other_masks(frame):
    exif, turns = Image.Exif(), {3: 2, 6: -1}
    for turn, quarters in turns.items():
        exif[ExifTags.Base.Orientation] = turn
        save(IMAGES / f"{turn}.jpg", shown(LEFT), exif=exif)
        save(MASKS / f"{turn}.png", LEFT if frame == "stored" else np.rot90(LEFT, quarters))
    photo, right = IMAGES / "3.jpg", np.rot90(LEFT, 2)
    np.testing.assert_array_equal(trained()[1][0], right)
    np.testing.assert_array_equal(LabelFolder(MASKS, photo).read(photo, read(photo)).values, right)
    (IMAGES / "6.jpg").unlink()
    with pytest.raises(ValueError, match="--mask-frame"):
        trained()
    np.testing.assert_array_equal(trained(frame=frame)[1][0], right)


@pytest.mark.parametrize("second", ["a_mask_1", "a_mask2", "A_Mask (2)"])
@pytest.mark.parametrize("folder", [MASKS, IMAGES])
def test_a_further_mask_joins_the_first(second, folder):
    save(IMAGES / "a.png", shown(BOTH))
    save(folder / "a_mask.png", LEFT * np.uint8(255))
    save(folder / f"{second}.png", RIGHT)
    labels = LabelFolder(folder, IMAGES)
    (case,) = labels.cases
    np.testing.assert_array_equal(labels.read(case, read(case)).values, (BOTH > 0) * 255)
    if folder == MASKS:
        assert len(LabelFolder(MASKS).cases) == 1
        np.testing.assert_array_equal(trained()[1][0], BOTH > 0)
        assert len(np.unique(trained(instances=True)[1][0])) == 3


def test_a_numbered_mask_with_an_image_of_its_own_stays_apart():
    for name, mask, inside in (("a", "a_mask", LEFT), ("a_1", "a_mask_1", RIGHT)):
        save(IMAGES / f"{name}.png", shown(inside))
        save(MASKS / f"{mask}.png", inside)
    np.testing.assert_array_equal(trained()[1], [LEFT, RIGHT])
    assert LabelFolder(MASKS, IMAGES / "a.png").pair(IMAGES / "a.png").more == ()


@pytest.mark.parametrize("name", ["0_1", "0_mask", "0_corrected", "0 - Copy"])
def test_a_mask_that_may_add_to_another_or_replace_it_is_refused(name):
    write(LEFT)
    save(MASKS / f"{name}.png", RIGHT)
    with pytest.raises(ValueError, match=rf"{name}\.png has no image"):
        trained()


def drawn(path, lead, *circles):
    shapes = [
        {
            "label": label,
            "shape_type": "circle",
            "points": [[x + 0.5, y + 0.5], [x + r + 0.49, y + 0.5]],
        }
        for label, x, y, r in circles
    ]
    path.write_text(json.dumps({"shapes": shapes, "imageHeight": 48, "imageWidth": 64}))
    os.utime(path, (saved := (MASKS / "0.png").stat().st_mtime + lead, saved))


@pytest.mark.parametrize("folder", [IMAGES, MASKS])
@pytest.mark.parametrize("name", ["cyst", "1"])
@pytest.mark.parametrize("lead", [0.5, 60])
def test_a_correction_replaces_its_mask_and_is_the_same_class_as_the_others(folder, name, lead):
    write(*[LEFT * np.uint8(255)] * 3)
    drawn(folder / "0.json", lead, (name, 46, 30, 8))
    data, seen = trained()
    assert data.class_names == (name,)
    np.testing.assert_array_equal(seen, [RIGHT, LEFT, LEFT])
    np.testing.assert_array_equal(LabelFolder(MASKS).read(MASKS / "0.png").values, RIGHT)


def test_a_mask_that_is_newer_than_its_drawing_must_agree_with_it():
    write(LEFT * np.uint8(7))
    drawn(IMAGES / "0.json", -60, ("cyst", 16, 16, 11))
    np.testing.assert_array_equal(trained()[1][0], LEFT)
    drawn(IMAGES / "0.json", -60, ("cyst", 46, 30, 8))
    with pytest.raises(ValueError, match=r"0\.png and 0\.json outline different"):
        trained()


def test_named_classes_are_not_guessed_to_match_numbered_ones():
    write(BOTH, BOTH)
    drawn(IMAGES / "0.json", 60, ("rim", 16, 16, 10), ("cup", 46, 30, 8))
    with pytest.raises(ValueError, match="name their classes and others only number"):
        trained()
    drawn(IMAGES / "0.json", 60, ("1", 16, 16, 10), ("2", 46, 30, 8))
    np.testing.assert_array_equal(trained()[1], [BOTH, BOTH])


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ("JPEGImages/a.png", "JPEGImages/a.png"),
        ("photos/a.png", "a.png"),
        ("images/default/a.png", "default/a.png"),
        ("images/day 1/a.png", "C:\\study\\day 1\\a.png"),
    ],
)
@pytest.mark.parametrize("labels", ["all.json", "annotations/all.json"])
def test_coco_images_lie_where_the_file_says(place, name, labels):
    for path in (place, labels, "previews/a.jpg"):
        Path("coco", path).parent.mkdir(parents=True, exist_ok=True)
    save(Path("coco", place), shown(LEFT))
    save("coco/previews/a.jpg", shown(RIGHT))
    image = {"id": 1, "file_name": name, "height": 48, "width": 64}
    shape = {"image_id": 1, "category_id": 1, "segmentation": [[2, 2, 9, 2, 9, 9]]}
    Path("coco", labels).write_text(json.dumps({"images": [image], "annotations": [shape]}))
    assert take_inventory(Path("coco")).names() == {"train": [place]}


@pytest.mark.parametrize("pattern", ["{}.json", "{}_0000.png"])
def test_a_folder_is_listed_a_few_times_however_many_files_it_has(monkeypatch, pattern):
    for n in range(30):
        save(
            IMAGES / (f"c{n}.png" if "json" in pattern else pattern.format(f"c{n}")), shown(LEFT, n)
        )
        save(MASKS / "0.png", LEFT)
        if "json" in pattern:
            drawn(MASKS / pattern.format(f"c{n}"), 0, ("cyst", 16, 16, 10))
        else:
            save(MASKS / f"c{n}.png", LEFT)
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
    assert len(trained()[1]) == 30
    assert len(listed) < 10

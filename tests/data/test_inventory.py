import json

import numpy as np
import pytest
from PIL import Image

from tcrefine.data.inventory import take_inventory
from tcrefine.data.splitting import with_split
from tests.data.files import save, shown, spot, spots, write
from tests.drawn import disc


def test_every_bad_pair_is_listed_with_its_cause(folder):
    root = folder()
    (root / "images/case0.png").write_text("broken")
    (root / "masks/case1_mask.png").write_bytes(b"")
    Image.new("L", (9, 30)).save(root / "masks/case2_mask.png")
    with pytest.raises(ValueError, match="3 pair") as raised:
        take_inventory(root)
    lines = str(raised.value).splitlines()[1:]
    for n, cause in enumerate(["case0.png", "case1_mask.png", "9 x 30"]):
        assert lines[n].startswith(f"  images/case{n}.png: ")
        assert cause in lines[n].split(": ", 1)[1]


@pytest.mark.parametrize(
    ("values", "binary", "labels", "seen"),
    [
        ((0, 255), False, [], [0, 1]),
        ((0, 7), False, [], [0, 1]),
        ((0, 1, 2), False, [1, 2], [0, 1, 2]),
        ((0, 3, 9), True, [], [0, 1]),
        ((0, 1, 255), False, [], [-1, 0, 1]),
        ((0, 128, 255), False, [128, 255], [0, 1, 2]),
        ((0, 128, 255), True, [], [0, 1]),
        ([(0, 0, 0), (255, 0, 0), (0, 0, 200)], False, ["#0000c8", "#ff0000"], [0, 1, 2]),
    ],
)
def test_classes_are_found_however_they_are_stored(folder, values, binary, labels, seen):
    data = take_inventory(folder(2, values), binary=binary)
    assert data.shown_labels == labels
    assert np.unique(data.read(data.splits["train"][0]).labels).tolist() == seen


def test_files_that_spell_the_object_differently_hold_one_class(folder):
    folder(values=(0, 1), names=["a"])
    assert take_inventory(folder(values=(0, 255), names=["b"])).classes == 1


def test_a_folder_with_nothing_to_learn_says_so(folder):
    with pytest.raises(ValueError, match="Every mask is empty"):
        take_inventory(folder(values=(0, 0)))
    with pytest.raises(FileNotFoundError, match="images/ and masks/"):
        take_inventory(folder().parent)
    with pytest.raises(ValueError, match="No subject can be held out"):
        with_split(take_inventory(folder(1, place="one")), None, 0, test=True)


def notes_of(root, **options):
    return " ".join(take_inventory(root, **options).notes)


def test_plain_labels_get_no_note(tmp_path):
    assert notes_of(write(tmp_path, spots(4))) == ""


def test_images_with_no_mask_are_passed_over_and_counted(tmp_path):
    write(tmp_path, spots(3))
    for name in "ab":
        save(tmp_path / f"images/{name}", shown(spot(0)))
    data = take_inventory(tmp_path)
    assert len(data.splits["train"]) == 3
    assert data.notes == ["2 image(s) have no mask, and are passed over: a.tif, b.tif."]


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize(
    ("drawn", "unknown"), [([2, 5, 8], [0, 1, 3, 4, 6, 7, 9, 10]), ([4, 5, 6], [])]
)
def test_slices_that_were_never_drawn_are_unknown(tmp_path, drawn, unknown, axis):
    rod = np.dstack([spot(0, 24, 6)] * 14)
    pair = [np.moveaxis(part, 2, axis) for part in (shown(rod), rod & np.isin(range(14), drawn))]
    data = take_inventory(write(tmp_path, [pair], volume=True))
    labels = np.moveaxis(data.read(data.splits["train"][0]).labels, axis, 2)
    assert np.flatnonzero((labels == -1).any((0, 1))).tolist() == unknown
    assert ("8 slice(s)" in " ".join(data.notes)) == bool(unknown)


def test_labels_that_look_wrong_are_refused_until_the_user_says(tmp_path):
    def cells(count):
        return sum(
            disc((48, 48), 6 + 12 * (n % 4), 6 + 12 * (n // 4), 4) * np.uint8(n + 1)
            for n in range(count)
        )

    blended = np.array(
        Image.fromarray(spot(0, 192, 50) * np.uint8(5)).resize((48, 48), Image.BILINEAR)
    )
    halves = np.uint8(1 + (np.indices((48, 48))[0] > 20))
    for name, masks, words in (
        ("numbered", [cells(n) for n in (5, 7, 9)], "--mask-kind instances"),
        ("blended", [blended], "nearest neighbour"),
    ):
        with pytest.raises(ValueError, match=words):
            take_inventory(root := write(tmp_path / name, [(shown(m), m) for m in masks]))
        assert take_inventory(root, kind="labels").classes > 2
    root = write(tmp_path / "full", [(shown(halves), halves)])
    assert "no background" in notes_of(root)
    with pytest.raises(ValueError, match="no background"):
        take_inventory(root, binary=True)
    assert "touch" in notes_of(
        write(tmp_path / "pair", [(shown(spot(0)), halves * disc((48, 48), 20, 20, 9))]),
        binary=True,
    )
    assert notes_of(tmp_path / "numbered", instances=True) == ""


def test_an_unknown_label_of_minus_one_is_not_called_255(tmp_path):
    mask = spot(0).astype(np.int32)
    mask[:2] = -1
    assert notes_of(write(tmp_path, [(shown(mask), mask)])) == ""


def test_named_classes_are_matched_by_name_across_splits(tmp_path):
    for split, names in (("train", ["cat", "dog"]), ("valid", ["dog"])):
        save(tmp_path / split / "images/a", shown(spot(len(names))))
        shapes = [
            {
                "label": name,
                "shape_type": "rectangle",
                "points": [[20 * n + 2, 2], [20 * n + 12, 12]],
            }
            for n, name in enumerate(names)
        ]
        content = {"imagePath": "a.tif", "imageHeight": 48, "imageWidth": 48, "shapes": shapes}
        (tmp_path / split / "images/a.json").write_text(json.dumps(content))
    data = take_inventory(tmp_path)
    assert data.class_names == ("cat", "dog")
    assert np.unique(data.read(data.splits["val"][0]).labels).tolist() == [0, 2]

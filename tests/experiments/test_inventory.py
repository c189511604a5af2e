import numpy as np
import pytest
from PIL import Image

from tcrefine.experiments.inventory import take_inventory, with_split


def test_every_bad_pair_is_listed_with_its_cause(folder):
    root = folder()
    (root / "images/case0.png").write_text("broken")
    (root / "masks/case1_mask.png").unlink()
    Image.new("L", (9, 30)).save(root / "masks/case2_mask.png")
    with pytest.raises(ValueError, match="3 pair") as raised:
        take_inventory(root)
    lines = str(raised.value).splitlines()[1:]
    for n, cause in enumerate(["case0.png", "no file", "9 x 30"]):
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


def test_seeds_choose_other_labels_but_hold_out_the_same_files(folder):
    data = take_inventory(folder(20))
    first, again, other = (with_split(data, 4, seed, test=True).splits for seed in (0, 0, 1))
    assert first == again
    assert [len(first[name]) for name in ("train", "val", "test")] == [4, 4, 4]
    assert len({pair for pairs in first.values() for pair in pairs}) == 12
    assert first["train"] != other["train"]
    assert (first["val"], first["test"]) == (other["val"], other["test"])
    with pytest.raises(ValueError, match="only 12"):
        with_split(data, 13, 0, test=True)


def test_without_a_test_folder_scoring_and_tuning_still_see_different_files(folder):
    folder(2, place="data/val")
    data = take_inventory(folder(5, place="data/train").parent)
    names = with_split(data, None, 0, test=True).names()
    assert {split: (len(n), n[0].split("/")[0]) for split, n in names.items()} == {
        "train": (4, "train"), "val": (1, "train"), "test": (2, "val"),
    }  # fmt: skip


def test_a_folder_with_nothing_to_learn_says_so(folder):
    with pytest.raises(ValueError, match="Every mask is empty"):
        take_inventory(folder(values=(0, 0)))
    with pytest.raises(FileNotFoundError, match="images/ and masks/"):
        take_inventory(folder().parent)
    with pytest.raises(ValueError, match="at least 2"):
        with_split(take_inventory(folder(1, place="one")), None, 0, test=False)

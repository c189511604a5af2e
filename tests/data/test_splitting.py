import numpy as np
import pytest

from tcrefine.data.inventory import take_inventory
from tcrefine.data.splitting import with_split
from tests.data.files import shown, spot, spots, write


def split(root, labels=None, seed=0, *, test=False, **more):
    return with_split(take_inventory(root), labels, seed, test=test, **more)


def test_seeds_choose_other_labels_but_hold_out_the_same_files(tmp_path):
    data = take_inventory(write(tmp_path, spots(100)))
    first, again, other = (with_split(data, 4, seed, test=True).splits for seed in (0, 0, 1))
    assert first == again
    assert len(first["train"]) == 4
    assert all(10 <= len(first[name]) <= 30 for name in ("val", "test"))
    assert len({pair for pairs in first.values() for pair in pairs}) == sum(
        map(len, first.values())
    )
    assert first["train"] != other["train"]
    assert (first["val"], first["test"]) == (other["val"], other["test"])
    with pytest.raises(ValueError, match=f"only {100 - len(first['val']) - len(first['test'])} "):
        with_split(data, 99, 0, test=True)


def test_without_a_test_folder_scoring_and_tuning_still_see_different_files(tmp_path):
    write(tmp_path / "val", spots(2, 10))
    names = split(write(tmp_path / "train", spots(5)).parent, test=True).names()
    folders = {name: {file.split("/")[0] for file in files} for name, files in names.items()}
    assert folders == {"train": {"train"}, "val": {"train"}, "test": {"val"}}
    assert len({*names["train"], *names["val"]}) == len(names["train"] + names["val"]) == 5


def test_more_labels_move_no_trained_image_into_val(tmp_path):
    trained, count = set(), 0
    for more in (5, 1, 3, 7, 20):
        names = split(write(tmp_path, spots(more, count), first=count)).names()
        assert names["val"]
        assert not trained & {*names["val"]}
        trained, count = trained | {*names["train"]}, count + more


def test_what_an_earlier_model_trained_on_is_not_held_out(tmp_path):
    data = split(write(tmp_path, spots(12)))
    marks = [file.mark for file in data.facts_in("val")]
    assert not {*split(tmp_path, trained=marks).splits["val"]} & {*data.splits["val"]}


def test_equal_frames_stay_on_one_side(tmp_path):
    data = split(write(tmp_path, spots(4) * 4))
    train, val = ({file.image for file in data.facts_in(name)} for name in ("train", "val"))
    assert val
    assert not train & val


def test_copies_across_given_folders_get_a_note(tmp_path):
    write(tmp_path / "valid", spots(1))
    assert "copies" in split(write(tmp_path / "train", spots(2)).parent).notes[0]


@pytest.mark.parametrize("rare", range(8))
def test_every_class_is_trained_on_and_val_holds_an_object(tmp_path, rare):
    masks = [spot(n) * np.uint8(2 if n == rare else n % 4 < 2) for n in range(8)]
    write(tmp_path, [(shown(spot(n), n), mask) for n, mask in enumerate(masks)])
    for labels in (None, 2):
        data = split(tmp_path, labels)
        assert {key for file in data.facts_in("train") for key in file.keys} == {1, 2}
        assert any(file.keys for file in data.facts_in("val"))

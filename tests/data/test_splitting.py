import numpy as np
import pytest

from tcrefine.data.inventory import take_inventory
from tcrefine.data.splitting import kept_apart, with_split
from tests.data.files import shown, spot, spots, write


def split(root, labels=None, seed=0, *, test=False, **more):
    data = kept_apart(take_inventory(root, groups="none"))
    return with_split(data, labels, seed, test=test, **more)


def test_seeds_choose_other_labels_but_score_the_same_files(tmp_path):
    data = take_inventory(write(tmp_path, spots(40)), groups="none")
    first, again, other = (with_split(data, 4, seed, test=True).splits for seed in (0, 0, 1))
    assert first == again
    assert [len(pairs) for pairs in first.values()] == [4, 0, 8]
    assert not {*first["train"]} & {*first["test"]}
    assert first["train"] != other["train"]
    assert first["test"] == other["test"]
    with pytest.raises(ValueError, match="only 32 "):
        with_split(data, 33, 0, test=True)


@pytest.mark.parametrize(("count", "sizes"), [(1, []), (2, [1, 1]), (8, [3, 3, 2]), (150, [50])])
def test_with_no_val_every_label_trains_and_folds_hold_out_enough(tmp_path, count, sizes):
    data = split(write(tmp_path, spots(count)))
    assert len(data.splits["train"]) == count
    assert [len(fold) for fold in data.folds] == sizes
    assert len({*data.held_out}) == sum(sizes)


def test_the_labels_that_are_chosen_are_all_that_is_used(tmp_path):
    data = split(write(tmp_path, spots(12)), 6)
    assert sorted(data.held_out) == data.splits["train"]
    assert len(data.held_out) == 6


def test_without_a_test_folder_val_is_scored_and_folds_tune(tmp_path):
    write(tmp_path / "val", spots(2, 10))
    data = split(write(tmp_path / "train", spots(5)).parent, test=True)
    folders = {name: {file.split("/")[0] for file in files} for name, files in data.names().items()}
    assert folders == {"train": {"train"}, "val": set(), "test": {"val"}}
    assert len(data.held_out) == 5


def test_what_an_earlier_model_trained_on_is_not_held_out(tmp_path):
    marks = [file.mark for file in split(write(tmp_path, spots(12))).facts_in("train")]
    data = split(tmp_path, trained=marks[:7])
    assert {data.facts[pair].mark for pair in data.held_out} == {*marks[7:]}


def test_a_subject_stays_in_one_fold(tmp_path):
    data = split(write(tmp_path, spots(4) * 4))
    images = [{data.facts[pair].image for pair in fold} for fold in data.folds]
    assert sum(map(len, images)) == len(set().union(*images)) == 4


def test_copies_of_training_images_are_never_scored(tmp_path):
    write(tmp_path / "valid", spots(2, 1))
    write(tmp_path / "test", spots(2, 2))
    data = split(write(tmp_path / "train", spots(2)).parent, test=True)
    assert (data.names()["val"], data.names()["test"]) == (
        ["valid/images/1.tif"],
        ["test/images/1.tif"],
    )
    assert "not scored" in data.notes[0]


@pytest.mark.parametrize("rare", range(8))
def test_every_class_is_trained_on_and_test_holds_an_object(tmp_path, rare):
    masks = [spot(n) * np.uint8(2 if n == rare else n % 4 < 2) for n in range(8)]
    write(tmp_path, [(shown(spot(n), n), mask) for n, mask in enumerate(masks)])
    for labels in (None, 2):
        data = split(tmp_path, labels, test=True)
        assert {key for file in data.facts_in("train") for key in file.keys} == {1, 2}
        assert any(file.keys for file in data.facts_in("test"))

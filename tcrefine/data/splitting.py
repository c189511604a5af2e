"""Choosing the files to train on, and those to hold out: `val` and `test`, or folds."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from tcrefine.data.facts import Key
from tcrefine.data.inventory import Inventory, some
from tcrefine.data.pairs import Pair

SPLITS = ("train", "val", "test")
_TEST_SHARE = 0.2
_FOLDS, _ENOUGH = 3, 48  # with more held-out files than that, further folds are not trained


def _classes(data: Inventory, pairs: Collection[Pair]) -> set[Key]:
    keys = {key for pair in pairs for key in data.facts[pair].keys}
    return keys if data.keys or not keys else {1}


def _unseen_subjects(
    data: Inventory, pool: list[Pair], trained: Collection[str]
) -> list[list[Pair]]:
    """The files of each subject that no model was `trained` on, in an order that pixels fix."""
    groups = defaultdict[int, list[Pair]](list)
    for pair in sorted(pool, key=lambda pair: data.facts[pair].image):
        groups[data.subjects[pair]].append(pair)
    return [own for own in groups.values() if not any(data.facts[p].mark in trained for p in own)]


def _test(data: Inventory, pool: list[Pair], trained: Collection[str]) -> list[Pair]:
    """A fifth of the files, which show an object, and without which `pool` keeps every class."""
    groups, held = _unseen_subjects(data, pool, trained), list[Pair]()

    def is_spare(group: list[Pair]) -> bool:
        rest = set(pool) - {*held, *group}
        return bool(rest) and _classes(data, group) <= _classes(data, rest)

    first = [*islice((own for own in groups if _classes(data, own) and is_spare(own)), 1)]
    for group in first + [own for own in groups if own not in first]:
        if len(held) < _TEST_SHARE * len(pool) and is_spare(group):
            held += group
    if not held:
        raise ValueError(
            "No subject can be held out for scoring. Give labelled files of another one, or say "
            "with --groups which files belong together."
        )
    return sorted(held)


def _folds(data: Inventory, trained: Collection[str]) -> list[list[Pair]]:
    """Subjects are dealt out, the largest first and then by their classes, so folds are alike."""
    pool = data.splits["train"]
    groups = _unseen_subjects(data, pool, trained)
    folds = [list[Pair]() for _ in range(max(_FOLDS, len(pool) // _ENOUGH))]
    for group in sorted(groups, key=lambda own: (-len(own), sorted(map(str, _classes(data, own))))):
        min(folds, key=len).extend(group)
    used: list[list[Pair]] = []
    for fold in folds:
        rest = set(pool) - set(fold)
        # A model of a few leftovers says nothing about one of all the files.
        fair = fold and 3 * len(rest) >= len(pool) and _classes(data, rest)
        if fair and sum(map(len, used)) < _ENOUGH:
            used.append(sorted(fold))
    return used


def _chosen(data: Inventory, pool: list[Pair], labels: int | None, seed: int) -> list[Pair]:
    if labels is not None and labels > len(pool):
        raise ValueError(
            f"--labels is {labels}, but only {len(pool)} are left for training. Lower it."
        )
    order = np.random.default_rng(0).permutation(len(pool))[
        np.random.default_rng(seed).permutation(len(pool))
    ]
    seen: set[Key] = set()
    first, others = list[Pair](), list[Pair]()
    for pair in (pool[i] for i in order):  # each class's first file comes before the rest
        (others if (own := _classes(data, [pair])) <= seen else first).append(pair)
        seen |= own
    return sorted([*first, *others][:labels])


def _noted(data: Inventory) -> Inventory:
    train = data.splits["train"]
    notes = [
        f"Every mask in {split} is empty, so its scores say little. Give it an object."
        for split, pairs in data.splits.items()
        if pairs and not _classes(data, pairs)
    ]
    if not _classes(data, train):
        raise ValueError("Every mask in train is empty. Move a file with an object there.")
    if missing := [str(key) for key in data.keys if key not in _classes(data, train)]:
        notes.append(
            f"No training file holds the class(es) {some(missing)}, so they cannot be learned."
        )
    return data.noting(*notes)


def kept_apart(data: Inventory) -> Inventory:
    """Without the files of `val` and `test` whose subject is in an earlier split."""
    splits, seen, notes = {}, set[int](), []
    for name in (name for name in SPLITS if name in data.splits):
        splits[name] = [pair for pair in data.splits[name] if data.subjects[pair] not in seen]
        if leaked := [p.image.name for p in data.splits[name] if data.subjects[p] in seen]:
            notes.append(
                f"In {name}, {some(leaked)} are copies of files that the model learns from, or "
                "show their subject, so they are not scored. --groups overrules that."
            )
        seen |= {data.subjects[pair] for pair in splits[name]}
    return replace(data, splits=splits).noting(*notes)


def with_split(
    data: Inventory, labels: int | None, seed: int, *, test: bool, trained: Collection[str] = ()
) -> Inventory:
    """Choose `labels` training files by the `seed`. With no `val`, they are cut into folds too.

    Files that an earlier model was `trained` on are never held out.
    """
    splits = {"val": list[Pair](), **data.splits}
    if test and not splits.get("test"):
        splits["test"], splits["val"] = splits["val"] or _test(data, splits["train"], trained), []
        splits["train"] = sorted(set(splits["train"]) - set(splits["test"]))
    splits["train"] = _chosen(data, splits["train"], labels, seed)
    data = _noted(replace(data, splits={name: splits[name] for name in SPLITS if name in splits}))
    return data if splits["val"] else replace(data, folds=_folds(data, trained))


def with_names(data: Inventory, names: Mapping[str, Collection[str]]) -> Inventory | None:
    """The split that a run wrote down, if all its files are still there."""
    pairs = {data.name(pair): pair for pair in data.facts}
    if any(name not in pairs for part in names.values() for name in part):
        return None
    return replace(data, splits={split: [pairs[n] for n in part] for split, part in names.items()})

"""Holding out `val` and `test`, and choosing the files to train on."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tcrefine.data.facts import Key
from tcrefine.data.inventory import Inventory, some
from tcrefine.data.pairs import Pair

SPLITS = ("train", "val", "test")
_HELD_OUT = 0.2


def _classes(data: Inventory, pairs: Collection[Pair]) -> set[Key]:
    keys = {key for pair in pairs for key in data.facts[pair].keys}
    return keys if data.keys or not keys else {1}


def _held_out(
    data: Inventory, pool: list[Pair], split: str, most: int, trained: Collection[str]
) -> list[Pair]:
    """Each image draws its lot from a hash of its pixels.

    So equal frames stay together, and more files or other names change no image's side. Only the
    mending of a bad draw depends on the others: `pool` keeps every class, and the held-out images
    show an object and number at `most` so many.
    """
    groups: dict[float, list[Pair]] = {}
    for pair in pool:
        lot = int(data.facts[pair].mark, 16) / 16**8
        groups.setdefault(lot if split == "val" else 1 - lot, []).append(pair)
    held: list[Pair] = []

    def may_go(group: list[Pair]) -> bool:
        rest = set(pool) - {*held, *group}
        needed, left = _classes(data, group), bool(rest)
        for pair in rest:
            if not (needed := needed - _classes(data, [pair])):
                break
        return left and not needed and group[0] not in held

    lots = sorted(
        groups, key=lambda lot: (any(data.facts[p].mark in trained for p in groups[lot]), lot)
    )
    for lot in lots:
        fresh = not any(data.facts[pair].mark in trained for pair in groups[lot])
        if lot < _HELD_OUT and fresh and len(held) < most and may_go(groups[lot]):
            held += groups[lot]
    if not _classes(data, held):
        spare = [groups[lot] for lot in lots]
        spare = [g for g in spare if _classes(data, g)] + spare * (not held)
        # Copies of a single image cannot be kept apart, and a note says so.
        held += next((group for group in spare if may_go(group)), [] if held else pool[:1])
    return sorted(held)


def _chosen(data: Inventory, pool: list[Pair], labels: int | None, seed: int) -> list[Pair]:
    if labels is not None and labels > len(pool):
        raise ValueError(
            f"--labels is {labels}, but only {len(pool)} are left for training. Lower it, or give "
            "held-out data in val/ and test/."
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
    images, notes = {data.facts[pair].image for pair in train}, []
    for split in [name for name in data.splits if name != "train"]:
        if copies := [p.image.name for p in data.splits[split] if data.facts[p].image in images]:
            notes.append(
                f"In {split}, {some(copies)} are copies of training images, and flatter it."
            )
        if not _classes(data, data.splits[split]):
            notes.append(
                f"Every mask in {split} is empty, so its scores say little. Give it an object."
            )
    if not _classes(data, train):
        raise ValueError("Every mask in train is empty. Move a file with an object there.")
    if missing := [str(key) for key in data.keys if key not in _classes(data, train)]:
        notes.append(
            f"No training file holds the class(es) {some(missing)}, so they cannot be learned."
        )
    return data.noting(*notes)


def with_split(
    data: Inventory, labels: int | None, seed: int, *, test: bool, trained: Collection[str] = ()
) -> Inventory:
    """Hold out the sets that are missing, whatever the `seed`, and choose `labels` of the rest.

    Files that an earlier model was `trained` on are held out only if no others can be.
    """
    splits = dict(data.splits)
    if test and "test" not in splits and "val" in splits:
        splits["test"] = splits.pop("val")
    pool, missing = splits["train"], [name for name in SPLITS[1 : 2 + test] if name not in splits]
    if len(pool) <= len(missing):
        raise ValueError(
            f"{len(pool)} labelled file(s) cannot be split for training and {' and '.join(missing)}"
            f". Give at least {len(missing) + 1}."
        )
    most = len(pool) // (len(missing) + 1)
    for name in missing:
        splits[name] = _held_out(data, pool, name, most, trained)
        pool = sorted(set(pool) - set(splits[name]))
    splits["train"] = _chosen(data, pool, labels, seed)
    return _noted(replace(data, splits={name: splits[name] for name in SPLITS if name in splits}))


def with_names(data: Inventory, names: Mapping[str, Collection[str]]) -> Inventory | None:
    """The split that a run wrote down, if all its files are still there."""
    pairs = {data.name(pair): pair for pair in data.facts}
    if any(name not in pairs for part in names.values() for name in part):
        return None
    return replace(data, splits={split: [pairs[n] for n in part] for split, part in names.items()})

"""Notes on labels that look wrong. Training goes on, since each could be meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from tcrefine.data.facts import Facts


def _are_numbered(files: Sequence[Facts]) -> bool:
    """Whether each mask counts its objects from 1, with a piece for each, and the counts differ."""
    counts = {len(file.keys) for file in files if file.keys}
    counted = [set(file.keys) == set(range(1, len(file.keys) + 1)) for file in files]
    single = [part.pieces == 1 for file in files for part in file.classes.values()]
    if max(counts) < 3 or np.mean(counted) < 0.8 or np.mean(single or [True]) < 0.9:
        return False
    # A class keeps to its place, and a number does not.
    places = [[f.classes[key].across for f in files if key in f.classes] for key in (1, 2, 3)]
    return len(counts) > 1 or bool(np.mean([np.std(own or [0]) for own in places]) > 0.15)


def _rims(files: Sequence[Facts]) -> list[int]:
    solid: dict[int, list[float]] = {}
    for file in files:
        for part in file.classes.values():
            solid.setdefault(part.label, []).append(part.solid)
    thin = [label for label, shares in solid.items() if np.median(shares) < 0.1]
    whole = solid.keys() - thin
    return sorted(label for label in thin if whole and label < max(whole))


def doubts_about(files: Sequence[Facts], *, classes: int, instances: bool) -> Iterator[str]:
    if np.median([file.share for file in files]) > 0.999:
        yield (
            "The masks have no background. That must be 0: renumber them, or check that they are "
            "not inverted."
        )
    if instances:
        return
    if classes == 1 and any(file.touching for file in files):
        yield "Some labels touch, and will merge into one object. --instances keeps them apart."
    if classes > 1 and _are_numbered(files):
        yield (
            "The masks seem to number objects, yet each number is trained as a class. Pass "
            "--instances to tell objects apart, or --binary to make them one class."
        )
    if classes > 1 and (rims := _rims(files)):
        yield (
            f"The label(s) {', '.join(map(str, rims[:8]))} are only thin rims of others, as if the "
            "masks were resized with blending. Resize them by nearest neighbour."
        )

"""Checks of labels that look wrong for training."""

from collections.abc import Iterator, Sequence

import numpy as np

from tcrefine.data.facts import Facts


def check_rims(files: Sequence[Facts]) -> None:
    solid: dict[int, list[float]] = {}
    for file in files:
        for part in file.classes.values():
            solid.setdefault(part.label, []).append(part.solid)
    thin = [label for label, shares in solid.items() if np.median(shares) < 0.1]
    whole = solid.keys() - thin
    if rims := sorted(label for label in thin if whole and label < max(whole)):
        raise ValueError(
            f"The label(s) {', '.join(map(str, rims[:8]))} are only thin lines, as if the masks "
            "were resized with blending. Resize them by nearest neighbour or, if these are "
            "classes, pass --mask-kind labels."
        )


def doubts_about(files: Sequence[Facts], *, classes: int, instances: bool) -> Iterator[str]:
    """Notes on what may surprise, though it is trained as the labels say."""
    if min(file.share for file in files) > 0.999 and classes == 1 and not instances:
        raise ValueError(
            "The masks are all object, with no background. That must be 0: renumber them, or "
            "check --ignore."
        )
    if np.median([file.share for file in files]) > 0.999:
        yield "Most masks have no background, which would be 0, so every label is an object."
    if classes == 1 and not instances and any(file.touching for file in files):
        yield "Some labels touch, and will merge into one object. --instances keeps them apart."

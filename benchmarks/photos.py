"""The labelled photos that the benchmarks share."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tcrefine._types import Bools, Floats
from tcrefine.io.labelled import data_folder, labelled_pairs, read_labelled_photo


class Photo(NamedTuple):
    name: str
    image: Floats  # (H, W, 3)
    label: Bools


@cache
def photos(split: str) -> list[Photo]:
    found = []
    for image, mask in labelled_pairs(data_folder("msra") / split):
        pixels, labels = read_labelled_photo(image, mask)
        found.append(
            Photo(image.stem, np.broadcast_to(pixels, (*labels.shape, 3)).copy(), labels > 0)
        )
    return found

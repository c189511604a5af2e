"""The labelled photos that the benchmarks share."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tcrefine._types import Bools, Floats
from tcrefine.data.pairs import data_folder, pairs_in, read_pair


class Photo(NamedTuple):
    name: str
    image: Floats  # (H, W, 3)
    label: Bools


@cache
def photos(split: str, data: str = "msra") -> list[Photo]:
    found = []
    for pair in pairs_in(data_folder(data) / split)[0]:
        record, labels, *_ = read_pair(pair)
        pixels = np.broadcast_to(record.pixels, (*labels.shape, 3)).copy()
        found.append(Photo(pair.image.stem, pixels, labels > 0))
    return found

"""A copy of a data set in which a fifth of each boundary cannot be seen."""

from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import measure, restoration

from benchmarks.photos import photos
from benchmarks.report import RUNS
from tcrefine._types import Bools

_SHARE, _STRETCHES = 0.2, 2
_REACH = 0.04  # of the image's side, to each side of the boundary


def cover(label: Bools, draw: np.random.Generator) -> Bools:
    """The pixels near the label's outlines whose nearest point on them lies in a hidden stretch."""
    outline, chosen = np.zeros_like(label), np.zeros_like(label)
    for line in measure.find_contours(label):  # these leave the image's border out
        along = np.r_[0, np.hypot(*np.diff(line, axis=0).T).cumsum()]
        phase = (_STRETCHES * along / along[-1] + draw.random()) % 1
        points = np.rint(line).astype(int)
        outline[*points.T] = True
        chosen[*points[phase < _SHARE].T] = True
    distance, nearest = ndimage.distance_transform_edt(~outline, return_indices=True)
    return chosen[*nearest] & (distance < _REACH * label.size**0.5)


@cache
def hidden(data: str, split: str) -> Path:
    """The cover is filled smoothly from its rim, so it brings no edge of its own."""
    root = RUNS / "hidden" / data / split
    for number, photo in enumerate(photos(split, data)):
        covered = cover(photo.label, np.random.default_rng(number))
        image = restoration.inpaint_biharmonic(photo.image, covered, channel_axis=2)
        for part, values in (("images", image), ("masks", photo.label)):
            (root / part).mkdir(parents=True, exist_ok=True)
            picture = Image.fromarray(np.uint8(values * 255.0 + 0.5))
            picture.save(root / part / f"{photo.name}.png")
    return root

"""Whether an image's edges speak for a change to a mask. The constants were chosen on `val`."""

import math

import numpy as np
import torch.nn.functional as F
from scipy import ndimage

from tcrefine._types import Array, Bools, Floats
from tcrefine.inference.pixels import as_batch
from tcrefine.refiner.imaging.evidence import opponent_colours
from tcrefine.refiner.imaging.filters import blur, three_channels

_FAINTEST = 0.05  # the least gain in edge strength that counts, over the image's contrast
_STRONGER = 2.0  # a single patch's new edge must also be this many times its old one
_HARMLESS = 0.01  # of the mask's area
_PHOTO_AREA = 120_000


def _boundary(labels: Array) -> Bools:
    """The pixels on either side of a change of label."""
    found = np.zeros(labels.shape, bool)
    for plane, marks in ((labels, found), (labels.T, found.T)):
        steps = plane[1:] != plane[:-1]
        marks[1:] |= steps
        marks[:-1] |= steps
    return found


def _edges(image: Floats, step: int) -> Floats:
    """The colour gradient's length at every `step`th pixel, over the image's contrast."""
    colours = opponent_colours(F.avg_pool2d(three_channels(as_batch(image)), step, ceil_mode=True))
    planes = F.pad(blur(colours), (1, 1, 1, 1), mode="replicate")[0]
    across, down = planes[:, 1:-1, 2:] - planes[:, 1:-1, :-2], planes[:, 2:] - planes[:, :-2]
    slope = across.square_().add_(down[..., 1:-1].square_()).sum(0).sqrt_()
    return (slope / (2 * planes.var((1, 2)).sum().sqrt() + 1e-6)).numpy()


def is_unfounded(image: Floats, before: Array, after: Array) -> bool:
    """Whether the boundary gained no stronger edges, neither overall nor where most of it moved."""
    moved, harmless = np.count_nonzero(before != after), _HARMLESS * np.count_nonzero(before)
    if moved <= harmless:
        return False
    # A large image is judged at the scale of the change, since its edges may be as wide.
    shift = moved / max(int(_boundary(before).sum()), 1)
    step = max(1, round(min(shift, math.sqrt(before.size / _PHOTO_AREA))))
    before, after, edges = before[::step, ::step], after[::step, ::step], _edges(image, step)
    lines = _boundary(before), _boundary(after)
    old, new = (edges[line].sum() / max(np.count_nonzero(line), 1) for line in lines)
    if new > old + _FAINTEST:
        return False
    # A mask that is right but for one part gains little overall.
    patches, count = ndimage.label(before != after, np.ones((3, 3)))
    beside = ndimage.maximum_filter(patches, 3)
    old, new = (
        np.bincount(beside[line], edges[line], count + 1)
        / np.bincount(beside[line], minlength=count + 1).clip(1)
        for line in lines
    )
    votes = np.where(new > _STRONGER * old + _FAINTEST, -1, 1)[patches[patches > 0]]
    return bool(votes.sum() * step**2 > harmless)

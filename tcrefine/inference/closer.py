"""A closer view of an image: where it lies, and how what it shows joins the whole."""

import math

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Bools
from tcrefine.inference.windows import Window
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.postprocess import first_outline

_SCOUTED = 512  # the most pixels a side on which a box is placed
# A box has a few places and sizes, so that models which are compared mostly share its encoding.
_STEPS, _FEWEST_STEPS = 8, 4  # to a side of the image
_ROOM, _MARGIN = 1.2, 0.1  # times the objects' extent, and a share of the side beyond that
_FADE = 0.08  # of a box's side


def box_around(objects: Bools) -> Window:
    """A box of the image's own proportions, from half its side to all of it."""
    if not objects.any():
        return slice(0, objects.shape[0]), slice(0, objects.shape[1])
    lines = (np.flatnonzero(objects.any(axis)) for axis in (1, 0))
    low, high = np.array([(line[0], line[-1] + 1) for line in lines]).T / objects.shape
    side = math.ceil(_STEPS * (_ROOM * max(high - low) + _MARGIN))
    side = min(max(side, _FEWEST_STEPS), _STEPS)
    firsts = np.rint((_STEPS * (low + high) - side) / 2).clip(0, _STEPS - side).astype(int).tolist()
    rows, columns = (
        slice(first * length // _STEPS, -(-(first + side) * length // _STEPS))
        for first, length in zip(firsts, objects.shape, strict=True)
    )
    return rows, columns


def scaled(box: Window, old: tuple[int, ...], new: tuple[int, ...]) -> Window:
    rows, columns = (
        slice(round(side.start * b / a), round(side.stop * b / a))
        for side, a, b in zip(box, old, new, strict=True)
    )
    return rows, columns


def box_of(logits: Tensor, options: Options) -> Window:
    """Around the connected components that have half the best one's evidence."""
    channels, shape = Channels.of(logits, options), logits.shape[2:]
    small = resize(logits.float(), [min(side, _SCOUTED) for side in shape])
    sure = first_outline(small, None, Options(relative_evidence=0.5, multilabel=options.multilabel))
    objects = (channels.planes(sure) > 0).any(1)[0].cpu().numpy()
    return scaled(box_around(objects), objects.shape, shape)


def _fading(side: slice, length: int, like: Tensor) -> Tensor:
    """1, but falling to 0 at the ends that lie within the image, so that no seam shows."""
    count = side.stop - side.start
    rising = ((torch.arange(count).to(like) + 0.5) / (_FADE * count)).clamp_max(1)
    return rising ** int(side.start > 0) * rising.flip(0) ** int(side.stop < length)


def joined(whole: Tensor, part: Tensor, box: Window) -> Tensor:
    """Maps (B, C, H, W), averaged with the `part` in their `box`."""
    rows, columns = (_fading(*both, whole) for both in zip(box, whole.shape[2:], strict=True))
    result = whole.clone()
    result[..., box[0], box[1]].lerp_(
        resize(part, (len(rows), len(columns))), 0.5 * rows[:, None] * columns
    )
    return result

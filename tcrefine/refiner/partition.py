"""Sharing out the pixels among classes whose curves were drawn apart."""

import numpy as np
import scipy
import skimage
import torch
from torch import Tensor

from tcrefine._types import Bools, Ints
from tcrefine.geometry.enclosure import absorbed
from tcrefine.geometry.pieces import MIN_AREA
from tcrefine.refiner.threads import each

_JUNCTION = 9  # pixels across


def _two_near(labels: Ints, side: int) -> Bools:
    """The pixels with two classes in the square around them."""
    lowest = scipy.ndimage.minimum_filter(np.where(labels, labels, labels.max()), side)
    return np.asarray(scipy.ndimage.maximum_filter(labels, side) > lowest)


def _between_classes(labels: Ints) -> Bools:
    """The pixels whose nearest boundary parts two objects, and those where that boundary ends."""
    if labels.all():
        return np.ones(labels.shape, bool)
    to_boundary = scipy.ndimage.distance_transform_edt(
        ~skimage.segmentation.find_boundaries(labels)
    )
    # Where it meets the background both curves round their corners, which would cut a notch.
    two_near = _two_near(labels, _JUNCTION)
    return np.asarray(two_near | (scipy.ndimage.distance_transform_edt(labels) > to_boundary + 1.5))


def _pockets(labels: Ints, drawn: Ints) -> Bools:
    """The components of the `drawn` background that are new, or are specks where classes meet."""
    gaps, count = scipy.ndimage.label(drawn == 0)
    is_new = np.bincount(gaps[labels == 0], minlength=count + 1) == 0
    is_speck = np.bincount(gaps.ravel()) < MIN_AREA
    is_between = np.bincount(gaps[_two_near(drawn, 3)], minlength=count + 1) > 0
    return np.asarray((gaps > 0) & (is_new | (is_speck & is_between))[gaps])


def _heirs(labels: Ints, drawn: Ints) -> Ints:
    """Who gets what is unclaimed at each pixel, from the labels before and after the curves."""
    heirs = labels * _between_classes(labels)
    drawn = np.where(drawn, drawn, heirs)
    pockets = _pockets(labels, drawn)
    return np.where(pockets, absorbed(drawn, pockets), heirs) if pockets.any() else heirs


def partition(objects: Tensor, logits: Tensor) -> Tensor:
    """Shares (B, C, H, W) that sum to 1, from the masks of classes 1 and up.

    Two curves that draw back from a common boundary would open a gap of background, so there the
    unclaimed share returns to the class that the logits chose. A new pocket of background goes to
    the class around it. Overlaps are scaled down.
    """
    unclaimed = (1 - objects.sum(1, keepdim=True)).clamp_min(0)
    heir = torch.zeros_like(unclaimed, dtype=torch.long)
    if objects.shape[1] > 1:
        both = torch.stack([logits.argmax(1), torch.cat([unclaimed, objects], 1).argmax(1)], 1)
        heirs = np.stack(each(lambda pair: _heirs(*pair), both.cpu().numpy()))
        heir = torch.as_tensor(heirs, device=objects.device)[:, None]
    shares = torch.cat([torch.zeros_like(unclaimed), objects], dim=1).scatter_add(
        1, heir, unclaimed
    )
    return shares / shares.sum(1, keepdim=True)

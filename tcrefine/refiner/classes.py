"""Several classes under one softmax: one binary problem for each, and one label per pixel."""

import numpy as np
import scipy
import skimage
import torch
from torch import Tensor

from tcrefine._types import Bools, Ints
from tcrefine.refiner.threads import each

_JUNCTION = 9  # pixels across


def _between_classes(labels: Ints) -> Bools:
    """The pixels whose nearest boundary parts two objects, and those where that boundary ends."""
    if labels.all():
        return np.ones(labels.shape, bool)
    to_boundary = scipy.ndimage.distance_transform_edt(
        ~skimage.segmentation.find_boundaries(labels)
    )
    # Where it meets the background both curves round their corners, which would cut a notch.
    lowest = scipy.ndimage.minimum_filter(np.where(labels, labels, labels.max()), _JUNCTION)
    two_near = scipy.ndimage.maximum_filter(labels, _JUNCTION) > lowest
    return np.asarray(two_near | (scipy.ndimage.distance_transform_edt(labels) > to_boundary + 1.5))


def partition(objects: Tensor, logits: Tensor) -> Tensor:
    """Shares (B, C, H, W) that sum to 1, from the masks of classes 1 and up.

    Two curves that draw back from a common boundary would open a gap of background, so there the
    unclaimed share returns to the class that the logits chose. Overlaps are scaled down.
    """
    unclaimed = (1 - objects.sum(1, keepdim=True)).clamp_min(0)
    heir = torch.zeros_like(unclaimed, dtype=torch.long)
    if objects.shape[1] > 1:
        labels = logits.argmax(1)
        between = np.stack(each(_between_classes, labels.cpu().numpy()))
        heir = (labels * torch.as_tensor(between, device=labels.device))[:, None]
    shares = torch.cat([torch.zeros_like(unclaimed), objects], dim=1).scatter_add(
        1, heir, unclaimed
    )
    return shares / shares.sum(1, keepdim=True)

"""Linear resizing, which averages along an axis that shrinks."""

import numpy as np
from PIL import Image

from tcrefine._types import Array, Floats
from tcrefine.io.values.labels import distinct


def resize_planes(values: Array, shape: tuple[int, ...]) -> Floats:
    """Resample (H, W), or each plane of (H, W, N)."""
    if values.shape[:2] == shape[:2]:
        return values.astype(np.float32, copy=False)
    if values.ndim == 3:
        return np.dstack([resize_planes(plane, shape) for plane in np.moveaxis(values, 2, 0)])
    plane = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.array(plane.resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def resize_labels(labels: Array, shape: tuple[int, ...]) -> Array:
    """Resample labels (H, W) or (H, W, N): the label with the largest share wins."""
    if labels.shape[:2] == shape[:2]:
        return labels
    resized = np.zeros((*shape[:2], *labels.shape[2:]), labels.dtype)
    best = np.zeros(resized.shape, np.float32)
    for label in distinct(labels):
        share = resize_planes(labels == label, shape)
        resized[share > best] = label
        np.maximum(best, share, out=best)
    return resized

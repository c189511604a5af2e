"""Refining a volume's mask, slice by slice."""

from typing import Any

import numpy as np

from tcrefine._types import Array
from tcrefine.inference.redrawing import redraw
from tcrefine.inference.scans import slices_of
from tcrefine.io.records import Record
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.preparation import Preparation
from tcrefine.refining.labels import encode_labels, encode_probabilities
from tcrefine.refining.masks import Refiner, open_refiner, refine
from tcrefine.segmenter import TCSegmenter


def refine_volume(record: Record, mask: Array, refiner: Refiner, **options: Any) -> Array:
    """Refine labels or probabilities (H, W, slices) on slices with square pixels.

    Those lie across the coarsest axis or, with a trained model, across the one it was trained on.
    """
    assert record.spacing is not None
    module, spacing, soft = open_refiner(refiner), record.spacing, mask.dtype.kind == "f"
    if isinstance(module, TCSegmenter):
        axis, slices = 2, slices_of(module, record, search=False)
        stack = slices.stack
    else:
        axis = 2 if spacing[2] > 0.99 * max(spacing) else int(np.argmax(spacing))
        unknown = None if record.unknown is None else np.moveaxis(record.unknown, axis, 2)
        sizes = (*np.delete(spacing, axis).tolist(), spacing[axis])
        stack = Preparation().stack(np.moveaxis(record.values, axis, 2), sizes, unknown)

    def one(index: int, given: Array) -> Array:
        if not given.any():
            return given != 0
        if not isinstance(module, TCSegmenter):
            return refine(
                stack.values[:, :, index], given, refiner=module, ignore=None, **options
            ).mask
        classes = encode_probabilities(given) if soft else encode_labels(given)
        return np.asarray(classes.labels[redraw(slices, index, classes, options)[0]])

    mask = np.moveaxis(mask, axis, 2)
    masks = (resize_planes if soft else resize_labels)(mask, stack.values.shape)
    refined = np.stack([one(z, masks[:, :, z]) for z in range(mask.shape[2])], axis=2)
    return np.moveaxis(resize_labels(refined, mask.shape), 2, axis)

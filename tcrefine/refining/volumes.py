"""Refining a volume's mask, slice by slice."""

from typing import Any

import numpy as np

from tcrefine._types import Array
from tcrefine.inference.scans import seen_in_3d
from tcrefine.inference.slices import preprocess
from tcrefine.io.records import Record
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.preparation import Preparation
from tcrefine.refining.labels import encode_labels, encode_probabilities
from tcrefine.refining.masks import Refiner, open_refiner, refine
from tcrefine.refining.redrawing import redraw
from tcrefine.segmenter import TCSegmenter


def refine_volume(
    record: Record, mask: Array, refiner: Refiner, *, guard: bool = True, **options: Any
) -> Array:
    """Refine labels or probabilities (H, W, slices) on slices with square pixels.

    Those lie across the coarsest axis or, with a trained model, across the one it was trained on.
    """
    module, soft = open_refiner(refiner), mask.dtype.kind == "f"
    preparation = module.preparation if isinstance(module, TCSegmenter) else Preparation()
    slices = preprocess(preparation, record)
    if isinstance(module, TCSegmenter):
        slices = seen_in_3d(module.pipeline, slices)

    def one(index: int, given: Array) -> Array:
        if not given.any():
            return given != 0
        if not isinstance(module, TCSegmenter):
            image = slices.stack.values[:, :, index]
            return refine(image, given, refiner=module, ignore=None, guard=guard, **options).mask
        classes = encode_probabilities(given) if soft else encode_labels(given)
        numbers, _ = redraw(module.pipeline, slices, index, classes, options)
        return np.asarray(classes.labels[numbers])

    mask = slices.record.from_stored(record.as_stored(mask))
    masks = (resize_planes if soft else resize_labels)(mask, slices.shape)
    refined = np.stack([one(z, masks[:, :, z]) for z in range(len(slices))], axis=2)
    # Resampling there and back is no reason to change a voxel.
    after, unchanged = slices.restored(refined), slices.restored(masks > 0.5 if soft else masks)
    after = np.where(after == unchanged, mask > 0.5 if soft else mask, after)
    return record.from_stored(slices.record.as_stored(after))

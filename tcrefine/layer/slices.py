"""How a volume becomes three-channel images, for training and for prediction alike."""

import numpy as np

from tcrefine._types import Array, Floats

_CONTEXT_MM = 2.7


def normalise_scan(volume: Array, like: Array | None = None) -> Floats:
    """Map any intensity range to [0, 1] by the percentiles of `like`, or else of the volume."""
    reference = (volume if like is None else like).ravel()
    sample = np.nan_to_num(
        reference[:: reference.size // 1_000_000 | 1].astype(np.float32), posinf=0, neginf=0
    )
    # Zero-filled margins say nothing of the tissue, however much of the field they take.
    low = np.percentile(sample, 0.5)
    tissue = sample[sample > low]
    if tissue.size == 0:
        return np.zeros(volume.shape, np.float32)
    span = 1.15 * (np.percentile(tissue, 99.5) - low)
    return np.asarray(
        np.clip(np.nan_to_num((volume.astype(np.float32) - low) / span), 0, 1), np.float32
    )


def slice_with_neighbours(volume: Floats, index: int, thickness: float) -> Floats:
    """Slice `index` of a volume (H, W, N) between its neighbours about 2.7 mm away: (3, H, W)."""
    step = round(_CONTEXT_MM / thickness)
    chosen = np.clip([index - step, index, index + step], 0, volume.shape[2] - 1)
    return np.ascontiguousarray(np.moveaxis(volume[:, :, chosen], 2, 0))

"""How a volume becomes three-channel images, for training and for prediction alike."""

import numpy as np
from numpy.typing import NDArray

_CONTEXT_MM = 2.7


def normalise_scan(volume: NDArray[np.generic]) -> NDArray[np.float32]:
    """Map any intensity range to [0, 1] by percentiles, which a few hot voxels do not move."""
    values = np.nan_to_num(volume.astype(np.float32), posinf=0, neginf=0)
    sample = values.ravel()[:: max(1, values.size // 1_000_000) | 1]
    # Zero-filled margins say nothing of the tissue, however much of the field they take.
    low = np.percentile(sample, 0.5)
    tissue = sample[sample > low]
    if tissue.size == 0:
        return np.zeros_like(values)
    high = low + 1.15 * (np.percentile(tissue, 99.5) - low)
    return np.clip((values - low) / (high - low), 0, 1).astype(np.float32)


def slice_with_neighbours(
    volume: NDArray[np.float32], index: int, thickness: float
) -> NDArray[np.float32]:
    """Slice `index` of a volume (H, W, N) between its neighbours about 2.7 mm away: (3, H, W)."""
    step = round(_CONTEXT_MM / thickness)
    chosen = np.clip([index - step, index, index + step], 0, volume.shape[2] - 1)
    return np.ascontiguousarray(np.moveaxis(volume[:, :, chosen], 2, 0))

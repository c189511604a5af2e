"""An orientation score for thin structures."""

import numpy as np
from scipy import ndimage

from tcrefine._types import Floats, Ints
from tcrefine.geometry.priors import unit_vectors

_SCALES = (1.5, 2.5, 4.0, 6.0)


def _grey(image: Floats, samples: tuple[Ints, Ints]) -> Floats:
    """Mix the channels in the way that best shows the structure at the sampled pixels."""
    if image.shape[2] == 1:
        return image[..., 0]
    near, far = (ndimage.gaussian_filter(image, (s, s, 0))[samples].sum(0) for s in (1.5, 10))
    return np.asarray(image @ ((near - far) * np.copysign(1, (near - far).sum())))


def ridge_score(
    image: Floats, samples: tuple[Ints, Ints], width: float | None, orientations: int
) -> Floats:
    """(H, W, K): about +1 along a bright ridge and -1 along a dark one, in any intensity range.

    It is -σ² times the second derivative across each orientation, at the scale where that is
    strongest. The first derivative is taken off, or a wide tube's rims would score as ridges.
    """
    grey, (cos, sin) = _grey(image, samples), unit_vectors(orientations).astype(np.float32)
    best = np.zeros((*grey.shape, orientations), np.float32)
    for scale in _SCALES if width is None else (max(1.0, width / 2.2),):
        dx, dy, xx, xy, yy = (
            ndimage.gaussian_filter(grey - grey.mean(), scale, order)[..., None]
            * scale ** sum(order)
            for order in ((0, 1), (1, 0), (0, 2), (1, 1), (2, 0))
        )
        across = -(xx * sin**2 - 2 * xy * (sin * cos) + yy * cos**2)
        across = np.sign(across) * np.maximum(np.abs(across) - np.hypot(dx, dy), 0)
        best = np.where(np.abs(across) > np.abs(best), across, best)
    return np.asarray(best / max(np.percentile(np.abs(best).max(2), 99.8), 1e-12), np.float32)

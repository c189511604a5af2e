"""DenseCRF, as a control. It needs `pydensecrf2`."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.experiments.search import along, climb


class Crf(NamedTuple):
    temperature: float = 3.0
    smooth_weight: float = 3.0
    distance: float = 60.0
    colour: float = 13.0
    colour_weight: float = 6.0

    def labels(self, image: Floats, logits: Floats) -> Array:
        """Five mean-field iterations, on an image (H, W, 3) in [0, 1] and logits (C, H, W)."""
        from pydensecrf import densecrf

        _, height, width = logits.shape
        logits = np.concatenate([np.zeros_like(logits), logits]) if len(logits) == 1 else logits
        crf = densecrf.DenseCRF2D(width, height, len(logits))
        unary = logits.reshape(len(logits), -1) / -self.temperature
        crf.setUnaryEnergy(np.ascontiguousarray(unary, np.float32))
        crf.addPairwiseGaussian(3, self.smooth_weight)
        pixels = np.ascontiguousarray(image * 255 + 0.5, np.uint8)
        crf.addPairwiseBilateral(self.distance, self.colour, pixels, self.colour_weight)
        return np.array(crf.inference(5)).argmax(0).reshape(height, width)


def has_crf() -> bool:
    return find_spec("pydensecrf") is not None


def tuned_crf(merit: Callable[[Crf], float], start: Crf, step: float = 2.0) -> Crf:
    """Scale each setting by `step` for as long as that helps."""
    names = ("colour_weight", "temperature", "distance", "colour", "smooth_weight")
    axes = [along(name, [getattr(start, name) * step**n for n in range(-4, 5)]) for name in names]
    return Crf(**climb(lambda settings: merit(Crf(**settings)), start._asdict(), axes)[0])

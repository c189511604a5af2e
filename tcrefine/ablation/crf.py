"""DenseCRF, as a control. It needs `pydensecrf2`."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.evaluation import UNPROCESSED, Case
from tcrefine.refiner.imaging.filters import three_channels
from tcrefine.refiner.postprocess import first_outline, without_small
from tcrefine.training.search import CoordinateSearch, Settings, along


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


def crf_labels(postprocessing: Settings, crf: Crf, case: Case) -> Array:
    """It starts from the tuned post-processing, and ends with its rule for small components."""
    costs, options = case.maps.costs, case.pipeline.options(**UNPROCESSED | postprocessing)
    logits = first_outline(costs.logits, None, options)
    image = three_channels(costs.image)[0].permute(1, 2, 0).cpu().numpy()
    return without_small(crf.labels(image, logits[0].cpu().numpy()), options.min_piece)


def tuned_crf(merit: Callable[[Crf, int], float], count: int, start: Crf, step: float = 2.0) -> Crf:
    """Scale each setting by `step` for as long as that raises the mean merit of `count` cases."""
    names = ("colour_weight", "temperature", "distance", "colour", "smooth_weight")
    axes = [along(name, [getattr(start, name) * step**n for n in range(-6, 7)]) for name in names]
    search = CoordinateSearch(lambda settings, n: merit(Crf(**settings), n), count)
    return Crf(**search.climb(start._asdict(), axes))

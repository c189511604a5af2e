"""The learned half of a refinement, which no option of the curve changes."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.refiner.classes import Channels
from tcrefine.refiner.correction.channels import correct_channels
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.parts import Parts
from tcrefine.refiner.threads import each_on
from tcrefine.refiner.warp import Warp


class CostMaps(NamedTuple):
    """All that curves are drawn from. The first three have the image's size."""

    given: Tensor  # (B, C, H, W), the logits as they came
    logits: Tensor  # corrected
    image: Tensor
    terms: Tensor | None = None  # a learned score's (B x objects, 5, h, w), at any resolution
    head_terms: list[Tensor | None] | None = None  # a colour head's, for each object's plane
    warped: Tensor | None = None  # the corrected logits as the score saw them, if under a warp


def predict_maps(
    logits: Tensor,
    image: Tensor,
    features: Tensor | None,
    parts: Parts,
    options: Options,
    warp: Warp | None = None,
) -> CostMaps:
    """Correct the logits, and predict the score from them and the features, under any `warp`."""
    channels = Channels.of(logits, options)
    image = image.to(torch.promote_types(logits.dtype, torch.float32)).contiguous()
    corrected, head_terms = correct_channels(
        parts.correction,
        logits,
        image,
        exclusive=channels.exclusive,
        each=partial(each_on, image.device),
    )
    if not isinstance(parts.score, LearnedScore):
        return CostMaps(logits, corrected, image, None, head_terms)
    assert features is not None
    grid = (options.score_grid,) * 2 if options.score_grid else parts.grid
    seen = corrected
    if warp and warp.size:
        seen, features = warp.apply(corrected, features)
    with torch.autocast(image.device.type, enabled=False):
        own, picture = (resize(t, grid) for t in (seen.detach(), image))
        own = channels.planes(own)
    terms = parts.score.predict(own, picture, features).to(image.dtype)
    if not parts.score.residual:
        return CostMaps(logits, corrected, image, terms, warped=None if seen is corrected else seen)
    change = resize(terms[:, :1], image.shape[2:]).view(len(image), -1, *image.shape[2:])
    mended = seen + F.pad(change, (0, 0, 0, 0, channels.first, 0))
    return CostMaps(logits, mended, image, torch.zeros_like(terms))

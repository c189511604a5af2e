"""Running a correction on images of any size."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.refiner.correction.tiles import Corrector, correct_along_contours
from tcrefine.refiner.imaging.evidence import colour_bins, likelihood_ratios, opponent_colours
from tcrefine.refiner.imaging.filters import dilated, thin_parts
from tcrefine.refiner.imaging.resize import resize

__all__ = ["Corrector", "correct_at_any_size"]

_LARGEST_WHOLE = 320_000  # pixels; a larger image is corrected from coarse to fine
_COARSE_AREA = 200_000  # of its reduced copy: the scale at which the head was fitted
# Area over perimeter on that copy, in pixels, from where it does harm to where it is trusted.
_THIN, _THICK = 9.0, 13.0
_REACH = 10  # pixels; two boundaries within this of one place are the same boundary
_SURE = 2.0  # a logit


def _thickness(masks: Tensor) -> Tensor:
    """Area over perimeter (N, 1, 1, 1), of each mask or of its background if that is smaller."""
    area = masks.sum((2, 3), keepdim=True)
    perimeter = sum(masks.diff(dim=axis).sum((2, 3), keepdim=True) for axis in (2, 3))
    return area.minimum(masks.shape[2:].numel() - area) / (perimeter + 1)


def _too_fine(logits: Tensor, copy: Tensor) -> Tensor:
    """Where a reduced `copy` of their mask makes limbs, gaps or specks thin, or loses them."""
    solid = ~thin_parts(copy)
    shown = dilated(torch.cat([solid & copy, solid & ~copy], 1), 2)
    share = resize((logits > 0).to(logits.dtype), copy.shape[2:])
    held = torch.cat([share > 1e-3, share < 1 - 1e-3], 1)
    return dilated((held & ~shown).any(1, keepdim=True), 2)


def _coarse_and_fine(
    correct: Corrector, logits: Tensor, image: Tensor, small: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor | None]:
    """A small copy settles whole parts, and tiles settle the boundary that both of them find.

    Both start from the input: a head that reads its own output doubles its mistakes.
    """
    fine, terms = correct_along_contours(correct, logits, image)
    before = small[0] > 0
    trust = ((_thickness(before) - _THIN) / (_THICK - _THIN)).clamp(0, 1).to(logits.dtype)
    if logits.is_cpu and not trust.any():  # an accelerator would have to wait for the answer
        return fine, terms
    coarse = correct(*small)[0]
    after = coarse > 0
    masks = torch.cat([after, F.interpolate(fine.detach(), after.shape[2:]) > 0], 1)
    reach = max(1, round(_REACH * math.sqrt(after.numel() / logits.numel())))
    shared = dilated(torch.cat([masks, ~masks], 1), reach).all(1, keepdim=True)
    overruled = trust * ~(shared | _too_fine(logits, before))
    # Where the copy's decision stands, the input keeps detail that the copy cannot show.
    changed = overruled * dilated(before != after, 2)
    enlarged = partial(resize, shape=logits.shape[2:])
    return fine.lerp_(logits, enlarged(overruled)).lerp_(enlarged(coarse), enlarged(changed)), terms


@torch.no_grad()
def _fine_detail(logits: Tensor, image: Tensor, small: tuple[Tensor, Tensor]) -> Tensor:
    """The flat indices of specks, thin limbs and gaps that are sure and fit the colours."""
    thin = thin_parts(logits > 0).view(-1).nonzero()[:, 0]
    thin = thin[logits.view(-1)[thin].abs() >= _SURE]
    if len(thin) == 0:
        return thin
    number, pixel = thin // logits[0].numel(), thin % logits[0].numel()
    with torch.autocast(logits.device.type, enabled=False):
        table = likelihood_ratios(small[0] > 0, colour_bins(opponent_colours(small[1])))
        own = colour_bins(opponent_colours(image.flatten(2)[number, :, pixel].T[None]))
    return thin[table.view(len(logits), -1)[number, own] * logits.view(-1)[thin].sign() > -0.5]


def correct_at_any_size(
    correct: Corrector, logits: Tensor, image: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Run `correct` on logits (N, 1, H, W) and images (N, 3, H, W), sparing their fine detail."""
    if logits.shape[2:].numel() <= _LARGEST_WHOLE:
        small = logits, image
        after, terms = correct(logits, image)
    else:
        scale = math.sqrt(_COARSE_AREA / logits.shape[2:].numel())
        shape = [max(1, round(length * scale)) for length in logits.shape[2:]]
        small = resize(logits, shape), resize(image, shape)
        after, terms = _coarse_and_fine(correct, logits, image, small)
    # A mask that is surely empty or full has nothing to mend.
    low, high = (extreme(logits.detach(), (2, 3), True) for extreme in (torch.amin, torch.amax))
    after.lerp_(logits, ((low >= _SURE) | (high <= -_SURE)).to(after.dtype))
    kept = _fine_detail(logits, image, small)
    return after.reshape(-1).index_copy_(0, kept, logits.view(-1)[kept]).view_as(logits), terms

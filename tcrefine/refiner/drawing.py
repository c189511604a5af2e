"""The geometric half of a refinement: from cost maps to curves, masks and contours."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.refiner.classes import Channels
from tcrefine.refiner.correction.doubt import masks_and_doubts
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.finish import all_contours, enlarged, settled
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.outputs import RefinerOutput
from tcrefine.refiner.parts import Parts
from tcrefine.refiner.postprocess import first_outline, thresholded
from tcrefine.refiner.rounds import Task, run_rounds

_NOTHING = 1e5  # a logit below any that a softmax is given
_NOISY_SHARE, _NOISY_COUNT = 0.12, 400  # of pairs of neighbours that lie across an outline


def _is_noise(objects: Tensor) -> Tensor:
    """Which images (B, 1, 1, 1) are speckled all over, as by an untrained network."""
    inside = objects > 0
    down, across = (inside.diff(dim=axis).sum((2, 3), True) for axis in (2, 3))
    most = max(_NOISY_SHARE * 2 * objects.shape[2:].numel(), _NOISY_COUNT)
    return (down + across > most).any(1, True)


def _tasks(
    objects: Tensor,
    given: Tensor,
    image: Tensor,
    terms: list[Tensor | None],
    parts: Parts,
    options: Options,
) -> list[Task]:
    """One binary problem for each channel of `objects` (B, C, h, w), whose inputs were `given`."""
    planes, channels = objects.flatten(0, 1), objects.shape[1]
    starts = masks_and_doubts(
        given.flatten(0, 1), planes, doubt_faint=parts.doubt_faint, least_share=options.min_piece
    )
    pixels = (
        image.detach().permute(0, 2, 3, 1).cpu().numpy() if options.distance == "image" else None
    )
    return [
        Task(
            mask,
            parts.priors,
            partial(parts.score.cost, Scene(planes[n], image[n // channels], terms[n])),
            parts.single,
            doubt,
            None if pixels is None else pixels[n // channels],
        )
        for n, (mask, doubt) in enumerate(starts)
    ]


def _score(costs: CostMaps, parts: Parts, options: Options, objects: Tensor) -> Tensor | None:
    """A learned score, on the grid of the logits `objects`."""
    if not isinstance(parts.score, LearnedScore):
        return None
    assert costs.terms is not None
    return parts.score(options.trust * costs.terms, objects)


def draw(
    costs: CostMaps, parts: Parts, options: Options, settling: Tensor, *, curves: bool = True
) -> RefinerOutput:
    """Without `curves`, the mask is the corrected logits' probabilities."""
    image, channels, grid = costs.image, Channels.of(costs.logits, options), parts.curve_grid
    # A flood can go another way on another grid, so a finer one gets the image's own.
    is_finer = options.flood and min(parts.grid) >= max(image.shape[2:])
    # From unwarped logits, a flat score would be right on training images, and would stay flat.
    own = costs.logits if costs.warped is None else costs.warped.detach()
    own = own if is_finer else resize(own, parts.grid)
    start = resize(first_outline(own, costs.terms, options), parts.grid)
    score = _score(costs, parts, options, channels.planes(start))
    unions = channels.membership(image).expand(len(image), -1, -1) if channels.nested else None
    result = partial(RefinerOutput, logits=costs.logits, score=score, start=start, unions=unions)
    if not curves:
        mask = channels.probabilities(costs.logits)
        return result(mask, energy=image.new_zeros(mask.shape[:2]), contours=[[] for _ in image])

    start, noise = resize(start, grid), None
    if parts.skips_noise:
        noise = _is_noise(channels.planes(start))
        start = start.clone()
        start[:, channels.first :].masked_fill_(noise, -_NOTHING)
    given = objects = channels.enclosing(channels.planes(start))
    if grid != parts.grid:
        score = _score(costs, parts, options, objects)
    terms = (costs.head_terms or []) if score is None else list(score.flatten(0, 1))
    if parts.correction is not None:
        given = resize(costs.given.detach().to(image.dtype).nan_to_num(), grid)
        given = channels.planes(thresholded(given, options, exclusive=channels.exclusive))
    tasks = _tasks(objects, given, resize(image, grid), terms, parts, options)
    layouts, drawn = run_rounds(tasks, parts.search, options.rounds, image)
    energy = F.pad(drawn.energies.view(objects.shape[:2]), (channels.first, 0))
    with torch.set_grad_enabled(torch.is_grad_enabled() and parts.search.exact_mask):
        mask = drawn.masks
        if not parts.single:
            mask = settled(drawn, objects.flatten(0, 1), layouts, settling)
        mask = channels.shares(mask.view(objects.shape), start)
        smooth, mask = enlarged(mask, (image.shape[2], image.shape[3]), channels)
        if noise is not None:
            mask = channels.probabilities(costs.logits).where(noise, mask)
        fields = channels.planes(smooth.detach()) if channels.exclusive else smooth - 0.5
    contours = all_contours(fields, layouts, drawn.curves, channels.first_label)
    return result(mask, energy=energy, contours=[channels.with_holes(own) for own in contours])

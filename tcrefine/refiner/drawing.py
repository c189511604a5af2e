"""The geometric half of a refinement: from a reading to curves, masks and contours."""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from tcrefine.geometry.contours import Contour
from tcrefine.refiner.classes import partition
from tcrefine.refiner.correction.doubt import masks_and_doubts
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.finish import all_contours, enlarged, settled
from tcrefine.refiner.imaging.logits import margins, object_logits, probabilities, tidied
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.parts import Parts
from tcrefine.refiner.postprocess import first_outline
from tcrefine.refiner.rounds import Task, run_rounds


class Drawing(NamedTuple):
    mask: Tensor  # (B, C, H, W)
    energy: Tensor  # (B, C)
    contours: list[list[Contour]]
    score: Tensor | None  # a learned one
    start: Tensor  # (B, C, h, w): the logits of the first outline, on the curves' grid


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


def draw(
    reading: CostMaps, parts: Parts, options: Options, settling: Tensor, *, curves: bool = True
) -> Drawing:
    """Without `curves`, the mask is the corrected logits' probabilities."""
    image, exclusive = reading.image, reading.is_exclusive(options)
    with torch.autocast(image.device.type, enabled=False):
        # A flood can go another way on another grid, so a finer one gets the image's own.
        is_finer = options.flood and min(parts.grid) >= max(image.shape[2:])
        own = reading.logits if is_finer else resize(reading.logits, parts.grid)
        start = resize(first_outline(own, reading.terms, options, exclusive=exclusive), parts.grid)
        given = objects = object_logits(start, exclusive=exclusive)
        score, terms = None, reading.head_terms or []
        if isinstance(parts.score, LearnedScore):
            assert reading.terms is not None
            score = parts.score(options.trust * reading.terms, objects)
            terms = list(score.flatten(0, 1))
        if not curves:
            mask = probabilities(reading.logits, exclusive=exclusive)
            return Drawing(mask, image.new_zeros(mask.shape[:2]), [[] for _ in image], score, start)

        if parts.correction is not None:
            given = resize(reading.given.detach().to(image.dtype).nan_to_num(), parts.grid)
            given = tidied(given, options.smoothing, options.threshold, exclusive=exclusive)
            given = object_logits(given, exclusive=exclusive)
        tasks = _tasks(objects, given, resize(image, parts.grid), terms, parts, options)
        layouts, drawn = run_rounds(tasks, parts.search, options.rounds, image)
        mask = (
            drawn.masks
            if parts.single
            else settled(drawn, objects.flatten(0, 1), layouts, settling)
        )
        mask = partition(mask.view(objects.shape), start) if exclusive else mask.view(objects.shape)
        smooth, mask = enlarged(mask, (image.shape[2], image.shape[3]), exclusive=exclusive)
        fields = margins(smooth.detach())[:, 1:] if exclusive else smooth - 0.5
        contours = all_contours(fields, layouts, drawn.curves, int(exclusive or own.shape[1] == 1))
        energy = F.pad(drawn.energies.view(objects.shape[:2]), (int(exclusive), 0))
    return Drawing(mask, energy, contours, score, start)

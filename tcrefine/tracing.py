"""`trace`: an object's outline from a scribble inside it, with no network."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.geometry.band import Priors, Source
from tcrefine.geometry.closed import OK, Search
from tcrefine.geometry.scribbles import around_skeleton, joined_skeleton
from tcrefine.geometry.statuses import contours_of
from tcrefine.inference.pixels import as_batch, unit_image
from tcrefine.inference.results import Result
from tcrefine.refiner.costs.nodes import Nodes
from tcrefine.refiner.costs.scribble import (
    FIRST_ROUND,
    LATER_ROUNDS,
    ScribbleEvidence,
    scribble_prior,
)
from tcrefine.refiner.options import (
    CURVE_OPTIONS,
    Options,
    check_inside,
    checked_options,
    takes_options,
)
from tcrefine.refiner.rounds import Task, run_rounds

_SMALLEST_SIDE = 8
_COARSE_AREA = 14_000
_BAND_SHARE = 0.14
_ROUNDS = 2


def _checked_skeleton(
    scribble: ArrayLike | None, options: Options, shape: tuple[int, int]
) -> Bools:
    stroke = np.zeros(shape, bool) if scribble is None else np.asarray(scribble) != 0
    if stroke.shape != shape:
        raise ValueError(
            f"The scribble has shape {stroke.shape}, so it does not lie on the image, which is "
            f"{shape}. Draw it on an array of the image's shape, or pass points as landmarks=."
        )
    if options.landmarks is not None:
        x, y = np.rint(options.landmarks).astype(int).clip(0, np.subtract(shape[::-1], 1)).T
        stroke[y, x] = True
    if not stroke.any() or stroke.all():
        state = "covers the whole image" if stroke.any() else "is empty"
        raise ValueError(f"The scribble {state}. Draw a stroke or a few dots inside the object.")
    return joined_skeleton(stroke)


def _checked_source(
    source: Sequence[float] | None, tangent: float | None, skeleton: Bools
) -> Source | None:
    if source is None:
        if tangent is not None:
            raise ValueError("tangent is the boundary's angle at the source. Give a source too.")
        return None
    if np.shape(source) != (2,) or not math.isfinite(tangent or 0):
        raise ValueError(
            f"source must be (x, y) and tangent an angle, not {source!r} and {tangent!r}."
        )
    point = np.array([source], np.float64)
    check_inside("The source", point, skeleton.shape)
    if np.hypot(*(np.argwhere(skeleton)[:, ::-1] - point).T).min() < 1:
        raise ValueError(
            "The source lies on the skeleton. Move it to the object's boundary, or leave it out."
        )
    return Source((point[0, 0], point[0, 1]), tangent)


def _coarser(priors: Priors, skeleton: Bools, factor: int) -> Priors:
    """The first round's priors: on a grid `factor` times coarser, over the whole image."""

    def sampled(value: Any) -> Any:
        return value[::factor, ::factor] if isinstance(value, np.ndarray) else value

    def moved(points: Any) -> Any:
        return (np.asarray(points) + 0.5) / factor - 0.5

    return replace(
        priors,
        band_width=math.inf,
        skeleton=F.max_pool2d(torch.from_numpy(skeleton)[None].float(), factor, ceil_mode=True)[
            0
        ].numpy()
        > 0,
        source=priors.source and priors.source._replace(point=tuple(moved(priors.source.point))),
        landmarks=None,
        curvature_prior=None if priors.curvature_prior is None else "estimate",
        alignment=sampled(priors.alignment),
        direction_field=sampled(priors.direction_field),
    )


def _first_mask(
    image: Tensor, priors: Priors, skeleton: Bools, search: Search
) -> tuple[Bools, Floats]:
    """The best curve over the whole image, as a full-size mask, and the scribble's prior."""
    factor = min(
        math.ceil(math.sqrt(skeleton.size / _COARSE_AREA)), min(skeleton.shape) // _SMALLEST_SIDE
    )
    small, coarse = F.avg_pool2d(image, factor, ceil_mode=True), _coarser(priors, skeleton, factor)
    assert coarse.skeleton is not None
    prior = scribble_prior(small, coarse.skeleton, coarse.source)
    evidence = ScribbleEvidence(small, prior, FIRST_ROUND)
    logits, guess = evidence.guess(coarse.skeleton)
    model = replace(search.model, turning_radius=max(search.model.turning_radius / factor, 1.0))
    pixels = image[0, :, ::factor, ::factor].permute(1, 2, 0).numpy()
    task = Task(
        guess, coarse, lambda _, nodes: evidence.cost(logits, nodes), single=True, image=pixels
    )
    _, drawn = run_rounds([task], replace(search, model=model), 1, image)
    mask = F.interpolate(drawn.masks[None], scale_factor=factor, mode="bilinear")[0, 0]
    return around_skeleton(
        (mask[: len(skeleton), : skeleton.shape[1]] > 0.5).numpy(), skeleton
    ), prior


@takes_options(CURVE_OPTIONS | {"rounds": _ROUNDS})
@torch.inference_mode()
def trace(
    image: ArrayLike,
    skeleton: ArrayLike | None = None,
    *,
    source: Sequence[float] | None = None,
    tangent: float | None = None,
    **options: Any,
) -> Result:
    """Outline the one object that a scribble lies in.

    The first curve is sought over the whole image, on a coarse grid. Later rounds refit the colour
    models to it and move it within a band.

    Args:
        image: (H, W) or (H, W, channels), in any range.
        skeleton: bool (H, W): strokes of any thickness, or dots, inside the object. They are
            thinned and joined by straight lines. The option `landmarks` adds points to them.
        source: A point (x, y) on the object's boundary. By default, the surest one is chosen.
        tangent: The boundary's angle there, either way along it.
        **options: Those of `tcrefine.Options` that shape a curve. `rounds` counts those in the
            band. An `alignment` that you give is not relaxed, unless you ask for that too.

    Raises:
        ValueError: If the scribble or the source is unusable, or the constraint leaves no curve.
    """
    pixels = unit_image(image)
    shape = (pixels.shape[0], pixels.shape[1])
    chosen = checked_options(
        {"rounds": _ROUNDS, "relax_alignment": "alignment" not in options, **options}
    )
    if min(shape) < _SMALLEST_SIDE:
        raise ValueError(f"The image is {shape}; trace needs {_SMALLEST_SIDE} pixels each way.")
    priors = chosen.priors(shape, _BAND_SHARE)
    wall = _checked_skeleton(skeleton, chosen, shape)
    priors = replace(priors, skeleton=wall, source=_checked_source(source, tangent, wall))
    planes = as_batch(pixels)

    mask, prior = _first_mask(planes, priors, wall, chosen.search())
    evidence = ScribbleEvidence(planes, prior, LATER_ROUNDS)

    def cost(current: Bools, nodes: Nodes) -> Tensor:
        return evidence.cost(evidence.logits(torch.from_numpy(current).float()), nodes)

    def flatter(current: Bools, nodes: Nodes) -> Tensor:
        return cost(current, nodes) ** 0.3

    # A wider band may hold a curve where the first holds none. A curve loops where a cheap detour
    # saves it a dear turn, which a flatter cost prevents.
    for widening, score in ((1, cost), (1, flatter), (3, cost), (3, flatter)):
        wider = replace(priors, band_width=widening * priors.width_for(int(mask.sum())))
        layouts, drawn = run_rounds(
            [Task(mask, wider, score, single=True, image=pixels)],
            chosen.search(),
            chosen.rounds,
            planes,
        )
        if [curve.status for curve in drawn.curves[0]] == [OK]:
            field = drawn.masks[0].numpy() - 0.5
            return Result(field > 0, contours_of(field, layouts[0], drawn.curves[0], 1))
    raise ValueError(
        "The constraint leaves no closed path around the scribble. Lower alignment or "
        "turning_radius, move the source, or draw the scribble further into the object's limbs."
    )

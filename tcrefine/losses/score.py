"""Losses on a learned score (N, 5, h + 1, w + 1), each plane of which has one label (N, h, w)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.geometry.band import Layout, lay_out
from tcrefine.geometry.closed import OK
from tcrefine.losses.pixel import weighted_mean
from tcrefine.losses.targets import Target
from tcrefine.refiner.costs.learned import harmonic_cost, on_border
from tcrefine.refiner.costs.nodes import gather_batch, harmonics
from tcrefine.refiner.curves import draw_curves
from tcrefine.refiner.imaging.filters import at_corners, dilated
from tcrefine.refiner.imaging.resize import resize
from tcrefine.refiner.options import Options
from tcrefine.refiner.parts import length_scale
from tcrefine.refiner.surrogate import VOID_REACH
from tcrefine.refiner.threads import each

_NEAR, _WIDE = 1.5, 16.0  # pixels, on a grid of 128
_HEAD_START, _HEAD_START_REACH = 0.4, 8.0
_ANGLES = 16  # a power of two
_ANCHOR = 0.05
_CELLS, _WINDOW = 32, 9  # a point's neighbourhood: so many cells of a grid over the image


class Outlines(NamedTuple):
    """A target on the score's grid."""

    shares: Tensor  # (N, 1, h, w)
    counts: Tensor  # (N, 1, h + 1, w + 1): the corners at which the score is judged
    weights: Tensor  # (N,), those of the planes' classes


def outlines_of(target: Target, unions: Tensor | None, grid: tuple[int, int]) -> Outlines:
    shares = target.objects
    if unions is not None:
        shares = torch.einsum("bpc,bchw->bphw", unions.to(shares), target.shares)
    shares = resize(shares, grid)
    known = at_corners(dilated(resize(target.weight, grid) > 0, VOID_REACH).to(shares.dtype)) > 0
    counts = known & ~on_border(at_corners(shares) > 0.5)
    weights = target.object_weights.repeat(len(shares))
    return Outlines(shares.flatten(0, 1)[:, None], counts.flatten(0, 1)[:, None], weights)


def _density(score: Tensor, counts: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of 1 / ψ over the angles (N, 1, h, w), less a logarithm (N,) that is given too."""
    # In place: fresh memory for all the states costs more than their arithmetic.
    uncounted = ~counts.flatten(2) * score.new_full((), -1e4)
    states = torch.baddbmm(uncounted, -table.T.expand(len(score), -1, -1), score.flatten(2))
    most = states.detach().amax((1, 2), keepdim=True)
    return states.sub_(most).exp_().mean(1).view(counts.shape), most.view(-1)


def _mixed_spread(
    score: Tensor, counts: Tensor, strength: Tensor, table: Tensor, local: float
) -> Tensor:
    """The log of the mean density: over the image, and for a `local` share near each outline point.

    One mean over the image lets strong edges starve faint ones.
    """
    density, most = _density(score, counts, table)
    near = F.avg_pool2d(
        resize(density, (_CELLS,) * 2), _WINDOW, 1, _WINDOW // 2, count_include_pad=False
    )
    weights = resize(strength, (_CELLS,) * 2)
    around = ((near + 1e-12).log() * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3)).clamp_min(
        1e-9
    )
    return (density.mean((1, 2, 3)) + 1e-12).log().lerp(around, local) + most


def likelihood_loss(score: Tensor, outlines: Outlines, local: float) -> Tensor:
    """Minus the log-likelihood of the label's outline, with 1 / ψ as a density over all states.

    The margin reaches only two curves a step. This reaches every state, and so learns much faster.
    """
    smooth = at_corners(at_corners(outlines.shares))
    across, down = smooth.diff(dim=3), smooth.diff(dim=2)
    dx, dy = (across[:, :, 1:] + across[:, :, :-1]) / 2, (down[..., 1:] + down[..., :-1]) / 2
    strength = (dx.square() + dy.square()) * outlines.counts
    total = strength.sum((1, 2, 3))
    table, terms = score.new_tensor(harmonics(_ANGLES)), score.flatten(2)
    # Read between the same angles that the sum is over; a well between them would have no bottom.
    angle = (torch.atan2(-dx, dy) * (_ANGLES / math.tau)).flatten(2)
    nearest = ((angle.floor().long() + n) & (_ANGLES - 1) for n in (0, 1))
    tables = table.expand(len(score), -1, -1)
    below, above = (tables.gather(2, k.expand_as(terms)) for k in nearest)
    along = (terms * below.lerp_(above, angle - angle.floor()).mul_(strength.flatten(2))).sum(
        (1, 2)
    )
    along = along / total.clamp_min(1e-6)
    spread = _mixed_spread(score, outlines.counts, strength, table, local)
    # The likelihood leaves the scale of ψ free. The image's border costs 1, so outlines should too.
    losses, labelled = along + spread + _ANCHOR * along.square(), total > 0.5
    return weighted_mean(losses, labelled * outlines.weights)


class _Problems(NamedTuple):
    near: Layout
    wide: Layout
    distance: Floats  # from the label's outline to each pixel


def _problems(label: Bools, scale: float) -> _Problems:
    near, wide = (
        lay_out(label, Options(band_width=width).priors(label.shape))
        for width in (_NEAR, max(_WIDE * scale, _NEAR))
    )
    # The frame makes the image's border part of the outline where it ends the object.
    inside = ndimage.distance_transform_edt(np.pad(label, 1))[1:-1, 1:-1]
    distance = np.where(label, inside, ndimage.distance_transform_edt(~label)) - 1
    return _Problems(near, wide, distance)


def margin_loss(score: Tensor, outlines: Outlines) -> Tensor:
    """max(0, log U_near - log U_wide): the label's energy against the best curve's in a wide band.

    Wrong curves get a head start that grows with their distance. By the envelope theorem, the
    gradient lowers ψ along the label and raises it along that curve.
    """
    labels = (outlines.shares[:, 0] > 0.5).cpu().numpy()
    scale, present = length_scale(labels.shape[1:]), np.flatnonzero(labels.any((1, 2)))
    problems = dict(
        zip(present.tolist(), each(lambda n: _problems(labels[n], scale), present), strict=True)
    )
    if not (problems := {n: problem for n, problem in problems.items() if problem.near.bands}):
        return 0 * score.sum()
    distances = score.new_tensor(np.stack([problem.distance for problem in problems.values()]))
    starts = _HEAD_START * (at_corners(distances[:, None]) / scale).clamp(0, _HEAD_START_REACH)
    layouts = [layout for problem in problems.values() for layout in problem[:2]]
    terms = []
    for n, start in zip(problems, starts, strict=True):
        eased = torch.cat([score[n, :1] - start, score[n, 1:]])
        terms += [score[n] * outlines.counts[n], eased * outlines.counts[n]]
    nodes = gather_batch([layout.bands for layout in layouts], score)
    costs = [harmonic_cost(*both) for both in zip(terms, nodes, strict=True)]
    # Held to a source on the label, the wrong curve would spend most of its energy getting there.
    drawn = draw_curves(layouts, torch.cat(costs), replace(Options().search(), free_source=True))
    # Two sums compare only if the same pieces are in both.
    solved = [[curve.status == OK for curve in curves] for curves in drawn.curves]
    fair = score.new_tensor(
        [a == b and any(a) for a, b in zip(solved[::2], solved[1::2], strict=True)]
    )
    near_energy, wide_energy = drawn.energies.clamp_min(1e-12).log().view(-1, 2).unbind(1)
    return weighted_mean((near_energy - wide_energy).relu(), fair * outlines.weights[[*problems]])

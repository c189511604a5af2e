"""How a cost should change, so that its closed curve moves to the outline that a loss asks for.

Near a geodesic, curves get the probability exp(-energy / temperature). A second distribution is the
same, but tilted towards the wanted outline. By the envelope theorem, the gradient of each one's
free energy is the length that its curves spend at each place, in each direction. The difference of
the two lowers the cost along the wanted outline, and raises it along every rival within the band.
"""

import numpy as np

from tcrefine._types import Bools, Floats
from tcrefine.geometry.ribbon import SIDE_OFFSETS, sampled, scatter, unrolled
from tcrefine.solver.chain import move_chances

_SHIFTS = np.arange(-3, 4)  # offsets that a curve may move between two stations
_STRAIGHT = len(_SHIFTS) // 2
# The temperature counts in steps along the geodesic, and the energies below count in it.
_TEMPERATURE = 8.0  # a lower one is content with shallow valleys, and learns less steadily
_STIFFNESS = 0.1  # times a shift's square
_BACKWARDS = np.float32(6)  # of a move where normals have crossed
_DEAREST = 30.0
_TILT, _FARTHEST = 3.0, 6.0  # for each offset from the wanted outline, up to so many
_ANCHOR = 0.1  # the pull of log ψ on the outline towards 0
_ISOTROPY = 0.03  # the same for the terms that depend on the direction
_GAIN = 0.17  # makes the gradient of Dice about as large as that of the likelihood


def _moves(points: Floats) -> tuple[Floats, Floats, Bools]:
    """Each move's harmonics (5, N, W, S), its length, and whether it runs backwards."""
    starts = points.transpose(2, 0, 1).astype(np.float32)
    offsets = np.arange(points.shape[1])[:, None] + _SHIFTS
    dx, dy = np.roll(starts, -1, 1).take(offsets, axis=2, mode="clip") - starts[..., None]
    length = np.sqrt(dx * dx + dy * dy) + 1e-9
    cos, sin = dx / length, dy / length
    outward = (starts[..., -1] - starts[..., 0])[..., None, None]
    harmonics = np.stack([np.ones_like(cos), cos, sin, cos * cos - sin * sin, 2 * cos * sin])
    return harmonics, length, sin * outward[0] <= cos * outward[1]


def _weights(log_cost: Floats, length: Floats, backwards: Bools) -> tuple[Floats, Floats]:
    """Each move's weight in the free distribution, and in the one that is to be tilted."""
    # Over the cost on the geodesic, so that the cost's level does not matter.
    level = log_cost[:, SIDE_OFFSETS - 2 : SIDE_OFFSETS + 3, _STRAIGHT].min(1).mean()
    excess = log_cost - level
    cost = np.exp(np.minimum(excess, _DEAREST))
    # Where dear costs count by their logarithm, the tilt wins however sure the score is of a rival.
    compressed = np.where(excess > 0, 1 + excess, cost)
    penalties = _STIFFNESS * np.square(_SHIFTS, dtype=np.float32) + _BACKWARDS * backwards
    free, yielding = (own * (length / _TEMPERATURE) + penalties for own in (cost, compressed))
    return np.exp(-np.minimum(free, _DEAREST)), np.exp(-yielding)


def _distances(side: Floats, counts: Floats) -> Floats:
    """In offsets (N, W), to the nearest place where `side` turns from inside to outside."""
    inner, outer = side[:, :-1], side[:, 1:]
    n, w = np.nonzero((inner > 0) & (outer <= 0) & (counts[:, :-1] > 0))
    crossings = w + inner[n, w] / (inner[n, w] - outer[n, w])
    distances = np.full(side.shape, np.inf)
    np.minimum.at(distances, n, np.abs(np.arange(side.shape[1]) - crossings[:, None]))
    return distances


def add_cost_gradient(
    ring: Floats, reach: float, terms: Floats, wanted: Floats, gradient: Floats
) -> None:
    """Add to `gradient` the part of one curve, for a loss that changes by 1 with each pixel.

    Args:
        ring: The curve (M, 2), with the corners of pixels at integers.
        reach: How far from it rivals are considered, in pixels.
        terms: The coefficients (5, H + 1, W + 1) of log ψ at those corners.
        wanted: (2, H + 1, W + 1). The first plane is positive where the loss wants the inside,
            and the second where the loss cares at all.
        gradient: In `terms`.
    """
    points = unrolled(ring, reach)
    flat, shape = points.reshape(-1, 2), points.shape[:2]
    side, counts = sampled(wanted, flat).reshape(2, *shape)
    beyond = np.maximum(-points, points + 1 - terms.shape[:0:-1]).max(2)
    distances = _distances(np.where(beyond > 0, -1, side), counts)
    # Where the band holds no wanted outline, it would be wrong to call any part of it one.
    taught = np.isfinite(distances[:, 0])
    if not taught.any():
        return

    harmonics, length, backwards = _moves(points)
    local = sampled(terms, flat).reshape(-1, *shape).astype(np.float32)
    log_cost = np.einsum("cnw,cnws->nws", local, harmonics)
    step = float(length[:, SIDE_OFFSETS, _STRAIGHT].mean())
    moves, yielding = _weights(log_cost, length / step, backwards)

    # Curves keep to the image, and to the pixels that the loss does not ignore.
    is_open = (beyond <= 1.5 * reach / SIDE_OFFSETS) & ((counts > 0) | ~taught[:, None])
    stops = np.where(is_open, 1.0, 1e-6)
    free = move_chances(moves, stops)[taught]
    tilt = np.exp(-_TILT * distances.clip(max=_FARTHEST))
    tilted = move_chances(yielding, stops * tilt)[taught]

    # Nothing else holds the level. The image's border costs 1, so outlines are drawn to 1 too.
    level = (tilted * log_cost[taught]).sum() / len(tilted)
    flow = (tilted * (1 + _ANCHOR * level) - free).astype(np.float32)
    change = np.einsum("nws,cnws->cnw", flow, harmonics[:, taught])
    # No curve here runs across the band, so nothing else keeps those directions from getting cheap.
    change[1:] += _ISOTROPY * (tilted + free).sum(2) * local[1:, taught]
    change *= is_open[taught] * (_GAIN * reach * step)
    scatter(change.reshape(len(terms), -1), points[taught].reshape(-1, 2), gradient)

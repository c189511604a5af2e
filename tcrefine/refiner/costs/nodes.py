"""Reading images at a band's nodes, so that costs never touch the rest of the image."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats, Ints
from tcrefine.geometry.band import Band
from tcrefine.geometry.priors import unit_vectors

_SMOOTH = np.array([0.135, 0.365, 0.365, 0.135])
_DERIVE = np.array([-0.2, -0.2, 0.2, 0.2]) * 1.25
_SLOPES = np.stack([np.outer(_SMOOTH, _DERIVE).ravel(), np.outer(_DERIVE, _SMOOTH).ravel()])
_RUN = 2**14  # nodes


class Nodes(NamedTuple):
    """The nodes of all of one mask's bands, on the device. Node (x, y) is a pixel's corner."""

    x: Tensor
    y: Tensor
    sign: Tensor  # -1 around a hole, whose curve runs against the object's own contour
    states: Tensor  # the admissible states, as indices into a table (N, K)
    harmonics: Tensor  # (5, K): 1, cos θ, sin θ, cos 2θ, sin 2θ
    slopes: Tensor  # (2, 16): filters for d/dx and d/dy on the 4 x 4 pixels around a node


def harmonics(orientations: int) -> Floats:
    cos, sin = unit_vectors(orientations)
    return np.stack([np.ones_like(cos), cos, sin, cos**2 - sin**2, 2 * sin * cos])


def gather_batch(batch: Sequence[list[Band]], like: Tensor) -> list[Nodes]:
    """The nodes of each mask's bands, which all go to the device together."""
    if not batch:
        return []
    columns: list[Ints] = []
    for bands in batch:
        sides = [1 - 2 * band.piece.is_hole for band in bands]
        columns += [
            *np.concatenate([band.corners for band in bands]).T,
            np.repeat(sides, [len(band.domain.nodes) for band in bands]),
            np.flatnonzero(np.concatenate([band.domain.admissible for band in bands])),
        ]
    sent = torch.as_tensor(np.concatenate(columns, dtype=np.int64), device=like.device)
    parts = sent.split([len(column) for column in columns])
    tables = [
        like.new_tensor(t) for t in (harmonics(batch[0][0].domain.admissible.shape[1]), _SLOPES)
    ]
    return [
        Nodes(x, y, sign.to(like.dtype), states, *tables)
        for x, y, sign, states in zip(*(parts[n::4] for n in range(4)), strict=True)
    ]


def in_runs(read: Callable[..., Tensor], nodes: Nodes, *tables: Tensor) -> Tensor:
    """`read(nodes, *tables)`, for as many nodes at a time as a CPU's cache holds.

    Each table has a row for each node, and the result one for each node or for each state.
    """
    if not nodes.x.is_cpu or len(nodes.x) <= _RUN:
        return read(nodes, *tables)
    firsts = torch.arange(0, len(nodes.x), _RUN) * nodes.harmonics.shape[1]
    states = nodes.states.tensor_split(torch.searchsorted(nodes.states, firsts[1:]))
    runs = zip(firsts, states, *(t.split(_RUN) for t in (*nodes[:3], *tables)), strict=True)
    return torch.cat([
        read(nodes._replace(x=x, y=y, sign=sign, states=own - first), *rows)
        for first, own, x, y, sign, *rows in runs
    ])  # fmt: skip


def around(planes: Tensor, nodes: Nodes, side: int) -> Tensor:
    """The side x side pixels of planes (C, H, W) around each node, as (C, side², N)."""
    channels, height, width = planes.shape
    offsets = torch.arange(-(side // 2), side // 2, device=planes.device)[:, None]
    rows, columns = (
        (nodes.y + offsets).clamp_(0, height - 1),
        (nodes.x + offsets).clamp_(0, width - 1),
    )
    index = (rows[:, None] * width + columns).view(1, -1)
    return (
        planes.reshape(channels, -1)
        .gather(1, index.expand(channels, -1))
        .view(channels, side**2, -1)
    )


def beyond_image(nodes: Nodes, shape: torch.Size) -> Tensor:
    """For each node: 0 inside the image, 1 on its border, and 2 in the padding past that."""
    x, y = nodes.x, nodes.y
    return (1 - x.minimum(y).minimum(shape[-1] - x).minimum(shape[-2] - y)).clamp_(0, 2)


def structure_tensor(planes: Tensor, nodes: Nodes) -> Tensor:
    """⟨n⊥, JJᵀ n⊥⟩ at σ ≈ 1, as coefficients (N, 3) of 1, cos 2θ and sin 2θ."""
    dx, dy = (nodes.slopes.to(planes.dtype) @ around(planes, nodes, 4)).unbind(1)
    xx, yy, xy = (dx * dx).sum(0), (dy * dy).sum(0), (dx * dy).sum(0)
    return torch.stack([(xx + yy) / 2, (yy - xx) / 2, -xy], dim=1)


def at_states(coefficients: Tensor, nodes: Nodes, harmonics: list[int]) -> Tensor:
    """Evaluate coefficients (N, len(harmonics)) of the given harmonics at each state."""
    rows = torch.stack([nodes.harmonics[n] for n in harmonics])
    return (coefficients @ rows).view(-1).index_select(0, nodes.states)

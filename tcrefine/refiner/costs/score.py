"""The score of logits and edges: cheap where the logit is zero, and along the image's edges."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine._types import Bools
from tcrefine.refiner.costs.interface import Scene, bounded_exp
from tcrefine.refiner.costs.learned import on_border as ended_by_border
from tcrefine.refiner.costs.nodes import (
    Nodes,
    around,
    at_states,
    beyond_image,
    in_runs,
    structure_tensor,
)
from tcrefine.refiner.imaging.filters import at_corners
from tcrefine.refiner.imaging.resize import resize, sample

_STRONGEST_EDGE = 1.5


def logit_score(z: Tensor, nodes: Nodes, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """log(1 + z²) per node, or 0 where the image's border ends the object; and that `on_border`."""
    on_border = beyond_image(nodes, shape) * (z > 0)
    return z.masked_fill(on_border > 0, 0).square().log1p(), on_border


def _edge_tensor(planes: Tensor, nodes: Nodes) -> Tensor:
    """The structure tensor over its 98th percentile, so that no intensity range matters."""
    tensor = in_runs(partial(structure_tensor, planes), nodes)
    some = tensor[:: 1 + len(tensor) // 2000, 0]
    return tensor / (2 * some.kthvalue(max(1, round(0.98 * len(some)))).values + 1e-5)


def _edge_strength(tensor: Tensor, nodes: Nodes, on_border: Tensor) -> Tensor:
    border = F.pad(on_border[:, None].to(tensor.dtype), (0, 2))
    tensor = torch.where(on_border[:, None] > 0, border, tensor)
    return at_states(tensor, nodes, [0, 3, 4]).clamp_(1e-4, _STRONGEST_EDGE**2).sqrt_()


def edge_score(planes: Tensor, nodes: Nodes, on_border: Tensor) -> Tensor:
    """The paper's e per state, over its 98th percentile.

    Where `on_border` is 1 the image itself ends the object, which scores as a strong edge. Where it
    is 2 the score is higher still, so that curves round their corners outside the image.
    """
    return _edge_strength(_edge_tensor(planes, nodes), nodes, on_border)


class OrientationScore(nn.Module):
    """log ψ = a log(1 + z²) - b e + learned terms in 1, cos θ, sin θ, cos 2θ and sin 2θ."""

    def __init__(self, logit_weight: float, edge_weight: float) -> None:
        super().__init__()
        self.logit_weight = nn.Parameter(torch.tensor(logit_weight))
        self.edge_weight = nn.Parameter(torch.tensor(edge_weight))

    def everywhere(self, logits: Tensor, terms: Tensor) -> Tensor:
        """log ψ without e, for a loss: (N, 5, H + 1, W + 1) from logits (N, 1, H, W) and terms."""
        z, terms = at_corners(logits.detach()), at_corners(resize(terms, logits.shape[-2:]))
        level = terms[:, :1] + self.logit_weight.to(z.dtype) * z.square().log1p()
        return torch.cat([level, terms[:, 1:]], dim=1).masked_fill(ended_by_border(z > 0), 0)

    def cost(self, scene: Scene, mask: Bools, nodes: Nodes) -> Tensor:
        """Any terms are (1, 5, h, w), over the whole image."""
        terms = None if scene.terms is None else scene.terms[0].contiguous()
        edges = _edge_tensor(scene.image, nodes)
        return in_runs(partial(self._cost, scene.logits, terms), nodes, edges)

    def _cost(self, logits: Tensor, terms: Tensor | None, nodes: Nodes, edges: Tensor) -> Tensor:
        z = around(logits[None], nodes, 2)[0].mean(0)
        sureness, on_border = logit_score(z, nodes, logits.shape)
        level = self.logit_weight.to(z.dtype) * sureness
        if terms is None:
            log_cost = at_states(level[:, None], nodes, [0])
        else:
            down, across = (n / m for n, m in zip(terms.shape[-2:], logits.shape, strict=True))
            x, y = nodes.x.to(z.dtype) * across - 0.5, nodes.y.to(z.dtype) * down - 0.5
            one, cos, sin, cos2, sin2 = sample(terms, x, y)
            coefficients = torch.stack(
                [one + level, cos * nodes.sign, sin * nodes.sign, cos2, sin2], 1
            )
            log_cost = at_states(coefficients, nodes, [0, 1, 2, 3, 4])
        edges = _edge_strength(edges, nodes, on_border)
        return bounded_exp(log_cost.addcmul_(edges, self.edge_weight.to(z.dtype), value=-1))

"""What every orientation score reads, and what it gives."""

from typing import NamedTuple, Protocol

from torch import Tensor

from tcrefine._types import Bools
from tcrefine.refiner.costs.nodes import Nodes

LOG_COST_LIMIT = 9.0


class Scene(NamedTuple):
    """One channel of one image."""

    logits: Tensor  # (H, W)
    image: Tensor  # (channels, H, W)
    terms: Tensor | None = None  # learned coefficients of 1, cos θ, sin θ, cos 2θ and sin 2θ


class Score(Protocol):
    def cost(self, scene: Scene, mask: Bools, nodes: Nodes) -> Tensor:
        """ψ for each admissible state of `nodes`, which lie in the bands of `mask`."""


def bounded_exp(log_cost: Tensor) -> Tensor:
    return log_cost.clamp(-LOG_COST_LIMIT, LOG_COST_LIMIT).exp_()

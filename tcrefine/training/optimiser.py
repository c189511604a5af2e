"""The optimiser and its schedule."""

import math
from collections.abc import Callable
from typing import Any

from torch import optim


class Together(optim.Optimizer):
    """Several optimisers that step as one, so that Lightning can clip, schedule and resume them."""

    def __init__(self, *parts: optim.Optimizer) -> None:
        self.parts = parts
        super().__init__([group for part in parts for group in part.param_groups], {})

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = closure() if closure else None
        for part in self.parts:
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self.param_groups = [group for part in self.parts for group in part.param_groups]


def warm_cosine(optimiser: optim.Optimizer, steps: int) -> optim.lr_scheduler.LambdaLR:
    """Rise over the first 3% of the steps, then fall to zero along a cosine."""

    def factor(step: int) -> float:
        return min(
            (step + 1) / (0.03 * steps + 1), (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )

    return optim.lr_scheduler.LambdaLR(optimiser, factor)

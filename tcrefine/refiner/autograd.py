"""The bridge between the solver's exact adjoint and torch's autograd."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.solver.geodesic import DEFAULT_SOLVER


class Solved(NamedTuple):
    """What a solve hands to autograd."""

    mask_values: Floats
    energies: Floats
    # Maps the gradients of both to that of the cost. None if no gradient was asked for.
    pull_back: Callable[[Floats, Floats], Floats] | None


def to_numpy(values: Tensor) -> Floats:
    return values.detach().cpu().double().numpy()


def refuse_second_derivative() -> None:
    """For a backward pass. With `once_differentiable`, `autograd.grad` would miss the error."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "A geodesic has no second derivative. Leave create_graph=True out, or take it of a "
            "loss on the logits alone."
        )


class _Geodesic(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cost: Tensor, solved: Solved) -> tuple[Tensor, Tensor]:
        ctx.pull_back = solved.pull_back
        return cost.new_tensor(solved.mask_values), cost.new_tensor(solved.energies)

    @staticmethod
    def backward(ctx: Any, of_mask: Tensor, of_energies: Tensor) -> tuple[Tensor, None]:
        refuse_second_derivative()
        both = np.split(to_numpy(torch.cat([of_mask, of_energies])), [len(of_mask)])
        return of_mask.new_tensor(ctx.pull_back(*both)), None


def needs_gradient(cost: Tensor, solver: str) -> bool:
    wanted = cost.requires_grad and torch.is_grad_enabled()
    if wanted and solver != DEFAULT_SOLVER:
        raise ValueError(
            f"solver={solver!r} gives no gradients. Call it under torch.no_grad(), or leave "
            "`solver` at its default."
        )
    return wanted


def attach(cost: Tensor, solved: Solved) -> tuple[Tensor, Tensor]:
    """The solve's mask values and energies, as tensors that are differentiable in `cost`."""
    return _Geodesic.apply(cost, solved)

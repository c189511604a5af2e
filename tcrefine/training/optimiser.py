"""The optimiser and its schedule."""

import math
from collections.abc import Callable, Set
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor, optim

from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.networks.unet3d import UNet3d
from tcrefine.segmenter import TCSegmenter

_FEW_OUTPUTS = 8  # as a last layer has, whose rows must be free to differ in size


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


def orthogonalised(matrix: Tensor) -> Tensor:
    """With all its singular values near 1, by Newton-Schulz steps on the smaller Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-7)
    gram = matrix @ matrix.T
    total = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(5):
        factor = 3.4445 * identity + torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        total, gram = factor @ total, factor @ gram @ factor
    return total @ matrix


class Muon(optim.Optimizer):
    """Jordan et al.'s (2024), at AdamW's scale. Unlike PyTorch's, it takes convolutions too."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"momentum": 0.95, "weight_decay": 0.05})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            rate, momentum = group["lr"], group["momentum"]
            for weight in (own for own in group["params"] if own.grad is not None):
                mean = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
                ahead = weight.grad.lerp(mean.lerp_(weight.grad, 1 - momentum), momentum)
                with torch.autocast(weight.device.type, enabled=False):
                    update = orthogonalised(ahead.flatten(1).float())
                weight.mul_(1 - rate * group["weight_decay"])
                weight.sub_(update.reshape_as(weight), alpha=rate * max(update.shape) ** 0.5 / 5)


def score_weights(segmenter: TCSegmenter) -> set[Tensor]:
    """The score's own, and those of the network that serve it alone."""
    network = segmenter.backbone
    edges = network.edges.parameters() if isinstance(network, FrozenNetwork | UNet3d) else ()
    return {*segmenter.refiner.score.parameters(), *edges}


def build_optimiser(
    segmenter: TCSegmenter,
    encoder_rate: float,
    network_rate: float,
    refiner_rate: float,
    *,
    muon: bool = False,
) -> Together:
    """AdamW, with Muon for the head's matrices and, with `muon`, for the convolutions."""
    network = [(n, p) for n, p in segmenter.backbone.named_parameters() if p.requires_grad]
    refiner = [p for p in segmenter.refiner.parameters() if p.requires_grad]
    scoring = score_weights(segmenter)
    refiner += [p for _, p in network if p in scoring]
    network = [(name, p) for name, p in network if p not in scoring]

    def is_kernel(weight: Tensor) -> bool:
        return muon and weight.ndim > 2 and len(weight) > _FEW_OUTPUTS

    kernels = [p for _, p in network if is_kernel(p)]
    network = [(name, p) for name, p in network if not is_kernel(p)]
    matrices = [p for p in refiner if p.ndim == 2 or is_kernel(p)]
    groups: list[dict[str, Any]] = [
        {"params": [p for n, p in network if n.startswith("encoder.")], "lr": encoder_rate},
        {"params": [p for n, p in network if not n.startswith("encoder.")], "lr": network_rate},
        {
            "params": [p for p in refiner if p not in {*matrices}],
            "lr": refiner_rate,
            "weight_decay": 0,
        },
    ]
    if not (groups := [group for group in groups if group["params"]]):
        raise ValueError("Nothing is left to train. Unfreeze the network, or train the refiner.")
    parts: list[optim.Optimizer] = [optim.AdamW(groups, weight_decay=0.02, fused=True)]
    rates = ((matrices, refiner_rate), (kernels, network_rate))
    if groups := [{"params": own, "lr": rate} for own, rate in rates if own]:
        parts.append(Muon(groups))
    return Together(*parts)


def progress(trainer: L.Trainer, step: int) -> float:
    """The share of the run that is over, by its steps or, if it has only that limit, its time."""
    if math.isfinite(steps := trainer.estimated_stepping_batches):
        return min(step / max(steps, 1), 1)
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
            spent = timer.time_elapsed()
            # The processes' clocks differ, and their learning rates must not.
            return float(trainer.strategy.broadcast(min(spent / max(spent + left, 1e-9), 1)))
    raise ValueError("The learning rate needs an end. Set max_steps, max_epochs or max_time.")


def warm_cosine(
    optimiser: optim.Optimizer, trainer: L.Trainer, late: Set[Tensor], start: float
) -> optim.lr_scheduler.LambdaLR:
    """Rise over the first 3% of the run, then fall to zero along a cosine.

    For groups with `late` parameters, the run begins at the share `start`.
    """

    def schedule(begins: float) -> Callable[[int], float]:
        def factor(step: int) -> float:
            span = max(1 - begins, 1e-9)
            now, then = (max(progress(trainer, n) - begins, 0) / span for n in (step, step + 1))
            return min(max(then / 0.03, 0.01), (1 + math.cos(math.pi * now)) / 2)

        return factor

    groups = optimiser.param_groups
    return optim.lr_scheduler.LambdaLR(
        optimiser, [schedule(start * bool(late & {*g["params"]})) for g in groups]
    )

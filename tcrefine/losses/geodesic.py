"""`GeodesicLoss`."""

from collections.abc import Sequence
from numbers import Real
from typing import get_args

import torch
from torch import Tensor, nn

from tcrefine.losses.pixel import DiceOver, dice_loss, pixel_loss
from tcrefine.losses.score import likelihood_loss, margin_loss, outlines_of
from tcrefine.losses.targets import Target, checked_target
from tcrefine.refiner.outputs import RefinerOutput

WEIGHTS = {"dice": 1.0, "margin": 0.0, "likelihood": 0.3}
LOCAL = 0.7


class GeodesicLoss(nn.Module):
    """The loss for training a network together with its refiner: a weighted sum of four parts.

    Args:
        pixel: The weight of cross-entropy plus Dice on the logits.
        dice: That of Dice on the closed geodesics.
        margin: That of the energy margin, which asks that no curve be cheaper than the label's.
        likelihood: That of the outline's likelihood under the score. This and the margin train a
            learned score or a head's terms of the cost, and are 0 for a refiner with neither.
        local: The share of the likelihood in which the outline competes only with what is near it.
        class_weights: How much each class counts in every part: a number for each channel, or for
            a single channel two, for the background and the object.
        boundary: How many times a pixel near the label's outline counts in the cross-entropy.
        ignore_index: Pixels with this label count for nothing, as do those with a negative one.
        multilabel: Whether several channels are separate sigmoids, as given to the refiner.
        dice_over: Take Dice over each "image"; over the whole "batch", which suits slices that are
            often empty; or "both", where only labelled slices count singly, so small pieces matter.

    Example:
        >>> loss = GeodesicLoss()(refiner(logits, images, features=feature_map), labels)
    """

    def __init__(
        self,
        *,
        pixel: float = 1.0,
        dice: float = WEIGHTS["dice"],
        margin: float = WEIGHTS["margin"],
        likelihood: float = WEIGHTS["likelihood"],
        local: float = LOCAL,
        class_weights: Sequence[float] | Tensor | None = None,
        boundary: float = 5.0,
        ignore_index: int | None = 255,
        multilabel: bool = False,
        dice_over: DiceOver = "image",
    ) -> None:
        super().__init__()
        self.weights = {"pixel": pixel, "dice": dice, "margin": margin, "likelihood": likelihood}
        self.class_weights = None if class_weights is None else [float(w) for w in class_weights]
        by_class = {f"class_weights[{n}]": w for n, w in enumerate(self.class_weights or ())}
        for name, value in {**self.weights, **by_class, "boundary": boundary}.items():
            if not isinstance(value, Real) or not 0 <= value < float("inf"):
                raise ValueError(f"{name} must be a weight of 0 or more, not {value!r}.")
        if not 0 <= local <= 1:
            raise ValueError(f"local must be a share from 0 to 1, not {local!r}.")
        if dice_over not in get_args(DiceOver):
            raise ValueError(f"dice_over must be one of {get_args(DiceOver)}, not {dice_over!r}.")
        self.local, self.boundary, self.ignore_index = float(local), boundary, ignore_index
        self.multilabel, self.dice_over = multilabel, dice_over

    def forward(self, out: RefinerOutput, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The loss, a scalar.

        Args:
            out: What a refiner or a segmenter returned.
            target: Labels (B, H, W), or each channel's share of each pixel (B, C, H, W).
            weight: How much each pixel counts, (B, 1, H, W).
        """
        return torch.stack([*self.parts(out, target, weight).values()]).sum()

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def parts(
        self, out: RefinerOutput, target: Tensor, weight: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The four weighted parts by name, for logging. Their sum is the loss."""
        if not isinstance(out, RefinerOutput):
            raise TypeError(f"Give the refiner's whole output, not a {type(out).__name__}.")
        # A score for the first channel shows that it is no background.
        separate = out.score is not None and out.score.shape[1] == out.logits.shape[1]
        with torch.autocast(out.mask.device.type, enabled=False):
            logits, truth = self._checked(out.logits, target, weight, separate=separate)
            parts = dict.fromkeys(self.weights, logits.new_zeros(()))
            # Every part is there, but one with no weight is not worked out.
            parts["pixel"] = 0 * out.mask[0, 0, 0, 0].to(logits)
            if self.weights["pixel"]:
                parts["pixel"] = parts["pixel"] + pixel_loss(
                    logits, truth, self.boundary, self.dice_over
                )
            if self.weights["dice"]:
                parts["dice"] = dice_loss(out.mask.to(logits), truth, self.dice_over)
            if out.score is not None and (self.weights["likelihood"] or self.weights["margin"]):
                score = out.score.flatten(0, 1)
                outlines = outlines_of(truth, out.unions, (score.shape[2] - 1, score.shape[3] - 1))
                if self.weights["likelihood"]:
                    parts["likelihood"] = likelihood_loss(score, outlines, self.local)
                if self.weights["margin"]:
                    parts["margin"] = margin_loss(score, outlines)
        return {name: self.weights[name] * part for name, part in parts.items()}

    def on_logits(self, logits: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The pixel part alone, unweighted: the loss for a plain network to compare with."""
        with torch.autocast(logits.device.type, enabled=False):
            return pixel_loss(*self._checked(logits, target, weight), self.boundary, self.dice_over)

    def _checked(
        self, logits: Tensor, target: Tensor, weight: Tensor | None, *, separate: bool = False
    ) -> tuple[Tensor, Target]:
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        exclusive = logits.shape[1] > 1 and not (self.multilabel or separate)
        return logits, checked_target(
            target,
            weight,
            logits,
            self.class_weights,
            exclusive=exclusive,
            ignore=self.ignore_index,
        )

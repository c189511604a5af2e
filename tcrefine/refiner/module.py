"""`TCGeodesicRefiner`."""

import json
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from tcrefine.checkpoint import (
    Checkpoint,
    Location,
    as_json,
    read_checkpoint,
    write_checkpoint,
)
from tcrefine.geometry.landmarks import one_warning
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.correction.colour import ColourCorrection
from tcrefine.refiner.correction.head import HARMONICS, Head
from tcrefine.refiner.cost_maps import CostMaps, predict_maps
from tcrefine.refiner.costs.learned import LearnedScore
from tcrefine.refiner.costs.score import OrientationScore
from tcrefine.refiner.drawing import draw
from tcrefine.refiner.finish import tied
from tcrefine.refiner.inputs import (
    check_feature_count,
    check_features,
    check_not_traced,
    check_pair,
)
from tcrefine.refiner.options import (
    ALL_OPTIONS,
    REFINER_OPTIONS,
    Options,
    check_used,
    checked_options,
    plain,
    takes_options,
)
from tcrefine.refiner.outputs import RefinerOutput, joined
from tcrefine.refiner.parts import LEARNED_DEFAULTS, TRAINING_OPTIONS, Parts, choose_parts
from tcrefine.refiner.surrogate import Gradient, check_gradient, with_surrogate
from tcrefine.refiner.threads import each
from tcrefine.refiner.warp import Warp


def _default_gradient(features: int | None) -> Gradient:
    return "surrogate" if features else "exact"


@takes_options(ALL_OPTIONS)
class TCGeodesicRefiner(nn.Module):
    """Turns a network's logits into closed contours, and a mask that gradients pass through.

    It redraws each piece and hole as the shortest closed curve around its skeleton. With no
    arguments it works untrained, from the image's colours and edges.

    In training mode, a refiner with a learned score draws a cheaper curve on a coarser grid, and
    does not post-process the logits. Masks that are mere noise get no curves. Call `eval()`
    before inference, as for any module.

    Args:
        features: Learn the curve's cost from a feature map of the network with this many channels.
            Train it with `GeodesicLoss`.
        head: Add a small learned head, which corrects the logits from the image. It needs
            training; `load("photo")` gives a trained one.
        residual: Make the score's layers correct the logits instead. This is the matched control.
        gradient: The backward pass of the mask. "surrogate" lets any loss on the mask train the
            score and the logits, and is the default with `features`. "exact" is the true
            derivative, which hardly trains a score, and is the default without.
        **options: Any of `tcrefine.Options`, such as `model="elastica"`.

    Example:
        >>> refiner = TCGeodesicRefiner(features=16)
        >>> out = refiner(logits, images, features=feature_map)
        >>> dice_loss(out.mask, target).backward()
    """

    def __init__(
        self,
        *,
        features: int | None = None,
        head: bool = False,
        residual: bool = False,
        gradient: Gradient | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_feature_count(features)
        self.gradient = _default_gradient(features) if gradient is None else gradient
        check_gradient(self.gradient)
        if residual and not features:
            raise ValueError("A residual reads the network's features. Give features= too.")
        self._changed: dict[str, Any] = {}
        self.features = None if features is None else int(features)
        self._given = {name: plain(value) for name, value in options.items()}
        self.options = self._options({})
        self.correction = Head() if head else None if features else ColourCorrection()
        self.score: LearnedScore | OrientationScore = (
            LearnedScore(features, residual=residual)
            if features
            else OrientationScore(0.5, 2.5 if head else 4.0)
        )
        self.settling = nn.Parameter(torch.tensor(0.5))

    def _options(self, more: dict[str, Any]) -> Options:
        return checked_options({**self._given, **more}, LEARNED_DEFAULTS if self.features else {})

    def options_with(self, **options: Any) -> Options:
        """All the options of a call that is given these."""
        return self._options(options) if options else self.options

    @takes_options(ALL_OPTIONS, stored=True)
    def set_options(self, **options: Any) -> None:
        """Change options for all later calls. `save` stores them, and so does `state_dict`."""
        self.options = self._options(options)
        changes = {name: plain(value) for name, value in options.items()}
        self._given, self._changed = self._given | changes, self._changed | changes

    # They travel in the state's metadata, so that its entries stay weights, as other tools expect.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._changed and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["options"] = as_json(self._changed)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *more: Any) -> None:  # type: ignore[override]
        super()._load_from_state_dict(state, prefix, metadata, *more)
        if "options" in metadata:
            self.set_options(**json.loads(metadata["options"]))

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={getattr(v, 'shape', v)!r}" for k, v in self._given.items())

    @takes_options(REFINER_OPTIONS, stored=True)
    def forward(
        self,
        logits: Tensor,
        image: Tensor,
        *,
        features: Tensor | None = None,
        curves: bool = True,
        warp: Warp | None = None,
        **options: Any,
    ) -> RefinerOutput:
        """Refine a batch: `predict_cost`, and then `solve`.

        Args:
            logits: (B, C, H, W). One channel is a sigmoid. Several are a softmax whose channel 0 is
                the background, unless `multilabel` is set.
            image: (B, channels, H, W) in [0, 1].
            features: The network's feature map (B, features, h, w), at any stride.
            curves: If false, none is drawn, and the mask is the corrected logits' probabilities.
            warp: An elastic deformation of the logits and features that a learned score and its
                curves start from. `out.logits` stay in place.
            **options: They hold for this call alone, which suits maps and landmarks.
        """
        check_not_traced()
        # As a decorator, this would import torch's compiler, which takes as long as torch does.
        run = torch.compiler.disable(self._batch) if torch.compiler.is_compiling() else self._batch
        return run(logits, image, features, curves, warp, options)

    @one_warning()
    def _batch(
        self,
        logits: Tensor,
        image: Tensor,
        features: Tensor | None,
        curves: bool,
        warp: Warp | None,
        given: dict[str, Any],
    ) -> RefinerOutput:
        check_pair(logits, image)
        check_features(features, self.features, logits)
        options, parts = self._settings(logits, None, given)
        check_used(given, options, learned=bool(self.features))

        def refine(logits: Tensor, image: Tensor, features: Tensor | None) -> RefinerOutput:
            costs = predict_maps(logits, image, features, parts, options, warp)
            return self._solve(costs, parts, options, curves)

        # Threads would draw a warp's random numbers in any order.
        if warp or image.device.type != "cpu" or not 1 < torch.get_num_threads() <= len(image):
            return refine(logits, image, features)
        # With an image to each thread, one's Python overlaps another's compiled code.
        maps = [None] * len(image) if features is None else features.split(1)
        items = zip(logits.split(1), image.split(1), maps, strict=True)
        return joined(each(lambda item: refine(*item), items))

    def predict_cost(
        self,
        logits: Tensor,
        image: Tensor,
        options: Options | None = None,
        *,
        features: Tensor | None = None,
    ) -> CostMaps:
        """The learned stage: correct the logits, and predict the orientation score.

        The tensors are those of `forward`. `options` come from `options_with`.
        """
        check_pair(logits, image)
        check_features(features, self.features, logits)
        options, parts = self._settings(logits, options, {})
        return predict_maps(logits, image, features, parts, options)

    def solve(
        self, costs: CostMaps, options: Options | None = None, *, curves: bool = True
    ) -> RefinerOutput:
        """The geometric stage: post-process the logits, and find the closed curves.

        It runs no network, so it is cheap to repeat on the same `costs` under other `options`.
        Those are obeyed as they are, also in training mode.
        """
        options, parts = self._settings(costs.given, options, {})
        return self._solve(costs, parts, options, curves)

    def _settings(
        self, logits: Tensor, options: Options | None, given: dict[str, Any]
    ) -> tuple[Options, Parts]:
        # A refiner with no learned score needs no training, so it is often left in this mode.
        is_learning = bool(self.features) or logits.requires_grad
        training = options is None and self.training and is_learning
        if training and self.features:
            given = TRAINING_OPTIONS | given
        options = options or self.options_with(**given)
        shape, exact = (logits.shape[2], logits.shape[3]), self.gradient == "exact"
        return options, choose_parts(
            self.correction, self.score, options, shape, exact=exact, training=training
        )

    def _solve(
        self, costs: CostMaps, parts: Parts, options: Options, curves: bool
    ) -> RefinerOutput:
        channels, dtype = Channels.of(costs.logits, options), costs.given.dtype
        with torch.autocast(costs.image.device.type, enabled=False):
            out = draw(costs, parts, options, self.settling, curves=curves)
            mask, score = out.mask, out.score
            if self.training and score is None and isinstance(parts.correction, Head):
                assert out.start is not None
                objects = channels.planes(out.start)
                score = self._head_score(objects, costs.head_terms or [])
            if curves and torch.is_grad_enabled() and not parts.search.exact_mask:
                soft = channels.probabilities(costs.logits)
                mask = with_surrogate(mask, soft, score, out.contours, channels)
            inputs = [costs.logits] if score is None else [costs.logits, score]
            zero = tied(costs.image.new_zeros(()), self, *inputs)
        mask, logits = (mask + zero).to(dtype), costs.logits.to(dtype)
        return replace(out, mask=mask, logits=logits, energy=out.energy + zero, score=score)

    @property
    def is_residual(self) -> bool:
        return isinstance(self.score, LearnedScore) and self.score.residual

    def _head_score(self, objects: Tensor, terms: list[Tensor | None]) -> Tensor:
        assert isinstance(self.score, OrientationScore)
        flat = objects.new_zeros(1, HARMONICS, 1, 1)
        planes = zip(objects.flatten(0, 1), terms, strict=True)
        scores = [self.score.everywhere(z[None, None], flat if t is None else t) for z, t in planes]
        return torch.cat(scores).unflatten(0, objects.shape[:2])

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the weights and options to a safetensors file."""
        write_checkpoint(path, {"refiner": self._config()}, {"refiner": self}, overwrite=overwrite)

    @classmethod
    @takes_options(ALL_OPTIONS, stored=True)
    def load(cls, name_or_path: Location, **options: Any) -> Self:
        """Load a shipped model or a file; of a segmenter, its refiner. `options` override."""
        return cls._restore(read_checkpoint(name_or_path, "refiner"), options)

    def _config(self) -> dict[str, Any]:
        parts: dict[str, Any] = {
            "features": self.features,
            "head": isinstance(self.correction, Head),
        }
        if self.is_residual:
            parts["residual"] = True
        if self.gradient != _default_gradient(self.features):
            parts["gradient"] = self.gradient
        return parts | self._given

    @classmethod
    def _restore(cls, checkpoint: Checkpoint, options: dict[str, Any]) -> Self:
        with checkpoint.building():
            refiner = cls(**{**checkpoint.config["refiner"], **options})
        checkpoint.load_into(refiner, "refiner")
        return refiner.eval()

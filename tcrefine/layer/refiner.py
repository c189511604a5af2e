"""`TCGeodesicRefiner`."""

import json
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from tcrefine.correction.colour import ColourCorrection
from tcrefine.correction.head import HARMONICS, Head
from tcrefine.costs.learned import LearnedScore
from tcrefine.costs.score import OrientationScore
from tcrefine.geometry.landmarks import one_warning
from tcrefine.imaging.logits import object_logits
from tcrefine.layer.checkpoint import (
    Checkpoint,
    Location,
    as_json,
    read_checkpoint,
    write_checkpoint,
)
from tcrefine.layer.drawing import Drawing, draw
from tcrefine.layer.finish import tied
from tcrefine.layer.inputs import check_feature_count, check_features, check_not_traced, check_pair
from tcrefine.layer.options import Options, checked_options, plain
from tcrefine.layer.outputs import RefinerOutput, joined
from tcrefine.layer.parts import LEARNED_DEFAULTS, Parts, choose_parts
from tcrefine.layer.reading import Reading, read
from tcrefine.layer.threads import each


class TCGeodesicRefiner(nn.Module):
    """Turns a network's logits into closed contours, and a mask that gradients pass through.

    It redraws each piece and hole as the shortest closed curve around its skeleton. With no
    arguments it works untrained, from the image's colours and edges.

    Args:
        features: Learn the curve's cost from a feature map of the network with this many channels.
            Train it with `GeodesicLoss`.
        head: Add a small learned head, which corrects the logits from the image. It needs
            training; `load("photo")` gives a trained one.
        residual: Make the score's layers correct the logits instead. This is the matched control.
        **options: Any of `tcrefine.Options`, such as `model="elastica"`.
    """

    def __init__(
        self,
        *,
        features: int | None = None,
        head: bool = False,
        residual: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        check_feature_count(features)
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

    def forward(
        self,
        logits: Tensor,
        image: Tensor,
        *,
        features: Tensor | None = None,
        curves: bool = True,
        **options: Any,
    ) -> RefinerOutput:
        """Refine logits (B, C, H, W) on an image (B, channels, H, W) in [0, 1].

        One channel is a sigmoid. Several are a softmax whose channel 0 is the background, unless
        `multilabel` is set. `features` is the network's map (B, features, h, w), at any stride.
        With `curves=False` none is drawn, and the mask is the corrected logits' probabilities.
        `options` hold for this call alone, which suits maps and landmarks.
        """
        check_not_traced()
        # As a decorator, this would import torch's compiler, which takes as long as torch does.
        run = torch.compiler.disable(self._batch) if torch.compiler.is_compiling() else self._batch
        return run(logits, image, features, curves, options)

    @one_warning()
    def _batch(
        self,
        logits: Tensor,
        image: Tensor,
        features: Tensor | None,
        curves: bool,
        options: dict[str, Any],
    ) -> RefinerOutput:
        chosen = self._options(options) if options else self.options
        check_pair(logits, image)
        check_features(features, self.features, logits)
        refine = partial(self._refine, options=chosen, curves=curves)
        threads = torch.get_num_threads()
        if image.device.type != "cpu" or not 1 < threads <= len(image):
            return refine(logits, image, features)
        # With an image to each thread, one's Python overlaps another's compiled code.
        maps = [None] * len(image) if features is None else features.split(1)
        items = zip(logits.split(1), image.split(1), maps, strict=True)
        return joined(each(lambda item: refine(*item), items))

    def _refine(
        self,
        logits: Tensor,
        image: Tensor,
        features: Tensor | None,
        *,
        options: Options,
        curves: bool,
    ) -> RefinerOutput:
        reading = self._read(logits, image, features, options)
        mask, energy, contours, score, start = self._draw(reading, options, curves=curves)
        with torch.autocast(image.device.type, enabled=False):
            if (
                self.training
                and reading.head_terms
                and isinstance(self.correction, Head)
                and not options.preset
            ):
                objects = object_logits(start, exclusive=reading.is_exclusive(options))
                score = self._head_score(objects, reading.head_terms)  # only a loss reads all of it
            inputs = [reading.logits] if score is None else [reading.logits, score]
            zero = tied(reading.image.new_zeros(()), self, *inputs)
        mask, corrected = (mask + zero).to(logits.dtype), reading.logits.to(logits.dtype)
        return RefinerOutput(mask, corrected, energy + zero, contours, score=score)

    def _parts(self, image: Tensor, options: Options) -> Parts:
        return choose_parts(self.correction, self.score, options, (image.shape[2], image.shape[3]))

    def _read(
        self, logits: Tensor, image: Tensor, features: Tensor | None, options: Options
    ) -> Reading:
        return read(logits, image, features, self._parts(image, options), options)

    def _draw(self, reading: Reading, options: Options, *, curves: bool = True) -> Drawing:
        return draw(
            reading, self._parts(reading.image, options), options, self.settling, curves=curves
        )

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
    def load(cls, name_or_path: Location, **options: Any) -> Self:
        """Load a shipped model or a file; of a segmenter, its refiner. `options` override."""
        return cls._restore(read_checkpoint(name_or_path, "refiner"), options)

    def _config(self) -> dict[str, Any]:
        parts = {"features": self.features, "head": isinstance(self.correction, Head)}
        return parts | ({"residual": True} if self.is_residual else {}) | self._given

    @classmethod
    def _restore(cls, checkpoint: Checkpoint, options: dict[str, Any]) -> Self:
        with checkpoint.building():
            refiner = cls(**{**checkpoint.config["refiner"], **options})
        checkpoint.load_into(refiner, "refiner")
        return refiner.eval()

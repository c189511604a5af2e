"""`TCGeodesicRefiner`."""

from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.correction.channels import correct_channels
from tcrefine.correction.colour import ColourCorrection
from tcrefine.correction.doubt import masks_and_doubts
from tcrefine.correction.head import HARMONICS, Head
from tcrefine.costs.interface import Scene
from tcrefine.costs.learned import LearnedScore
from tcrefine.costs.score import OrientationScore
from tcrefine.imaging.logits import margins, object_logits, probabilities, tidied
from tcrefine.imaging.resize import resize
from tcrefine.layer.checkpoint import Checkpoint, Location, read_checkpoint, write_checkpoint
from tcrefine.layer.classes import partition
from tcrefine.layer.finish import all_contours, enlarged, settled, tied
from tcrefine.layer.inputs import check_feature_count, check_features, check_pair
from tcrefine.layer.options import Options, checked_options, plain
from tcrefine.layer.outputs import RefinerOutput, joined
from tcrefine.layer.parts import LEARNED_DEFAULTS, Parts, choose_parts
from tcrefine.layer.rounds import Task, run_rounds
from tcrefine.layer.threads import each, each_on


class TCGeodesicRefiner(nn.Module):
    """Turns a network's logits into closed contours, and a mask that gradients pass through.

    It redraws each piece and hole as the shortest closed curve around its skeleton. With no
    arguments it works untrained, from the image's colours and edges.

    Args:
        features: Learn the curve's cost from a feature map of the network with this many channels.
            Train it with `GeodesicLoss`.
        head: Add a small learned head, which corrects the logits from the image. It needs
            training; `load("photo")` gives a trained one.
        **options: Any of `tcrefine.Options`, such as `model="elastica"`.
    """

    def __init__(self, *, features: int | None = None, head: bool = False, **options: Any) -> None:
        super().__init__()
        check_feature_count(features)
        self.features = None if features is None else int(features)
        self._given = {name: plain(value) for name, value in options.items()}
        self.options = self._options({})
        self.correction = Head() if head else None if features else ColourCorrection()
        self.score: LearnedScore | OrientationScore = (
            LearnedScore(features) if features else OrientationScore(0.5, 2.5 if head else 4.0)
        )
        self.settling = nn.Parameter(torch.tensor(0.5))

    def _options(self, more: dict[str, Any]) -> Options:
        return checked_options({**self._given, **more}, LEARNED_DEFAULTS if self.features else {})

    def set_options(self, **options: Any) -> None:
        """Change options for all later calls. `save` stores them."""
        self.options = self._options(options)
        self._given = self._given | {name: plain(value) for name, value in options.items()}

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={getattr(v, 'shape', v)!r}" for k, v in self._given.items())

    @torch.compiler.disable  # type: ignore[untyped-decorator]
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
        shape, device = (image.shape[2], image.shape[3]), image.device
        parts = choose_parts(self.correction, self.score, options, shape)
        exclusive = logits.shape[1] > 1 and not options.multilabel
        image = image.to(torch.promote_types(logits.dtype, torch.float32)).contiguous()
        exact = torch.autocast(device.type, enabled=False)

        # Correct the logits.
        corrected, terms = correct_channels(
            parts.correction, logits, image, exclusive=exclusive, each=partial(each_on, device)
        )
        with exact:
            own, picture = (resize(t, parts.grid) for t in (corrected, image))
            tidy = partial(tidied, smoothing=options.smoothing, threshold=options.threshold)
            start = tidy(own, exclusive=exclusive)
            given = objects = object_logits(start, exclusive=exclusive)
            if parts.correction is not None:
                given = resize(logits.detach().to(image.dtype).nan_to_num(), parts.grid)
                given = object_logits(tidy(given, exclusive=exclusive), exclusive=exclusive)

        # Score the states.
        score = None
        if isinstance(parts.score, LearnedScore):
            own = object_logits(own, exclusive=exclusive)
            score = parts.score(own, objects, picture, features, options.trust)
            terms = list(score.flatten(0, 1))
        elif self.training and isinstance(parts.correction, Head):  # only a loss reads all of it
            with exact:
                score = self._head_score(objects, terms)

        with exact:
            inputs = [corrected] if score is None else [corrected, score]
            energy = image.new_zeros(objects.shape[:2])
            if curves:
                # Lay out the problems, and draw their curves.
                tasks = _tasks(objects, given, picture, terms, parts, options)
                layouts, drawn = run_rounds(tasks, parts.search, options.rounds, image)
                mask, planes = drawn.masks, objects.flatten(0, 1)
                mask = mask if parts.single else settled(drawn, planes, layouts, self.settling)
                mask, energy = mask.view(objects.shape), drawn.energies.view(energy.shape)
                mask = partition(mask, start) if exclusive else mask
                smooth, mask = enlarged(mask, shape, exclusive=exclusive)
                fields = margins(smooth.detach())[:, 1:] if exclusive else smooth - 0.5
                first_label = int(exclusive or logits.shape[1] == 1)
                contours = all_contours(fields, layouts, drawn.curves, first_label)
            else:
                mask, contours = probabilities(corrected, exclusive=exclusive), [[] for _ in image]
            zero = tied(image.new_zeros(()), self, *inputs)
            mask, energy = mask + zero, F.pad(energy, (int(exclusive), 0)) + zero
        return RefinerOutput(
            mask.to(logits.dtype), corrected.to(logits.dtype), energy, contours, score=score
        )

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
        """Load "photo", "atrium" or a file; of a segmenter, its refiner. `options` override."""
        return cls._restore(read_checkpoint(name_or_path, "refiner"), options)

    def _config(self) -> dict[str, Any]:
        return {"features": self.features, "head": isinstance(self.correction, Head), **self._given}

    @classmethod
    def _restore(cls, checkpoint: Checkpoint, options: dict[str, Any]) -> Self:
        refiner = cls(**{**checkpoint.config["refiner"], **options})
        checkpoint.load_into(refiner, "refiner")
        return refiner.eval()


def _tasks(
    objects: Tensor,
    given: Tensor,
    image: Tensor,
    terms: list[Tensor | None],
    parts: Parts,
    options: Options,
) -> list[Task]:
    """One binary problem for each channel of `objects` (B, C, h, w), whose inputs were `given`."""
    planes, channels = objects.flatten(0, 1), objects.shape[1]
    starts = masks_and_doubts(
        given.flatten(0, 1), planes, doubt_faint=parts.doubt_faint, least_share=options.min_piece
    )
    pixels = (
        image.detach().permute(0, 2, 3, 1).cpu().numpy() if options.distance == "image" else None
    )
    return [
        Task(
            mask,
            parts.priors,
            partial(parts.score.cost, Scene(planes[n], image[n // channels], terms[n])),
            parts.single,
            doubt,
            None if pixels is None else pixels[n // channels],
        )
        for n, (mask, doubt) in enumerate(starts)
    ]

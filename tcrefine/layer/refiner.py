"""`TCGeodesicRefiner`."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine._types import Bools
from tcrefine.correction.channels import correct_channels
from tcrefine.correction.colour import ColourCorrection
from tcrefine.correction.doubt import vouched_for
from tcrefine.correction.head import Head
from tcrefine.costs.nodes import Nodes
from tcrefine.costs.paper import paper_cost
from tcrefine.costs.score import OrientationScore
from tcrefine.geometry.band import BAND_SHARE, Layout
from tcrefine.geometry.closed import OK, Curve
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.statuses import contours_of
from tcrefine.imaging.filters import thin_parts
from tcrefine.imaging.logits import margins
from tcrefine.layer.checkpoint import Checkpoint, Location, read_checkpoint, write_checkpoint
from tcrefine.layer.classes import partition
from tcrefine.layer.inputs import check_pair
from tcrefine.layer.options import Options, checked_options, plain
from tcrefine.layer.outputs import RefinerOutput, fields_on_cpu, joined
from tcrefine.layer.rounds import Task, run_rounds
from tcrefine.layer.threads import each, each_on

# A trained head leaves the curve little to move, and a narrower band is faster.
_BAND_SHARE_WITH_HEAD = 0.018


class TCGeodesicRefiner(nn.Module):
    """Turns a network's logits into closed contours, and a mask that gradients pass through.

    It corrects the logits with the image's colours, then redraws each piece and hole as the
    shortest closed curve around its skeleton. It works untrained.

    Args:
        head: Add a small learned head, which corrects the logits and shapes the cost. It needs
            training; `load("photo")` gives a trained one.
        **options: Any of `tcrefine.Options`, such as `model="elastica"`.
    """

    def __init__(self, *, head: bool = False, **options: Any) -> None:
        super().__init__()
        self.options = checked_options(options)
        self._given = {name: plain(value) for name, value in options.items()}
        self._has_head = bool(head)
        self.correction = Head() if head else ColourCorrection()
        self.score = OrientationScore(*((0.5, 2.5) if head else (0.5, 4.0)))
        self.settling = nn.Parameter(torch.tensor(0.5))

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={getattr(v, 'shape', v)!r}" for k, v in self._given.items())

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def forward(self, logits: Tensor, image: Tensor, **options: Any) -> RefinerOutput:
        """Refine logits (B, C, H, W) on an image (B, channels, H, W) in [0, 1].

        One channel is a sigmoid. Several are a softmax whose channel 0 is the background, unless
        `multilabel` is set. `options` hold for this call alone, which suits maps and landmarks.
        """
        chosen = checked_options({**self._given, **options}) if options else self.options
        check_pair(logits, image)
        if image.device.type != "cpu" or len(image) < max(2, torch.get_num_threads()):
            return self._refine(logits, image, chosen)
        # With an image to each thread, one's Python overlaps another's compiled code.
        pairs = zip(logits.split(1), image.split(1), strict=True)
        return joined(each(lambda pair: self._refine(*pair, chosen), pairs))

    def _refine(self, logits: Tensor, image: Tensor, chosen: Options) -> RefinerOutput:
        exclusive = logits.shape[1] > 1 and not chosen.multilabel
        image = image.to(torch.promote_types(logits.dtype, torch.float32)).contiguous()
        corrected, terms = self._correct(logits, image, chosen)

        with torch.autocast(image.device.type, enabled=False):
            objects = margins(corrected)[:, 1:] if exclusive else corrected
            given = margins(logits.detach())[:, 1:] if exclusive else logits.detach()
            mask, energy, layouts, curves = self._draw(objects, given, image, terms, chosen)
            fields = mask - 0.5
            if exclusive:
                mask, energy = partition(mask, corrected), F.pad(energy, (1, 0))
                fields = margins(mask.detach())[:, 1:]
        contours = _contours(fields, layouts, curves, int(exclusive or logits.shape[1] == 1))
        return RefinerOutput(mask.to(logits.dtype), corrected.to(logits.dtype), energy, contours)

    def _corrected_logits(self, logits: Tensor, image: Tensor) -> Tensor:
        """`forward(...).logits` without the curves, for training on a pixel loss."""
        return self._correct(logits, image, self.options)[0]

    def _correct(
        self, logits: Tensor, image: Tensor, options: Options
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The corrected logits, and the head's cost terms for each channel that gets curves."""
        return correct_channels(
            None if options.preset == "paper" else self.correction,
            logits,
            image,
            exclusive=logits.shape[1] > 1 and not options.multilabel,
            each=partial(each_on, image.device),
        )

    def _draw(
        self,
        logits: Tensor,
        given: Tensor,
        image: Tensor,
        terms: list[Tensor | None],
        options: Options,
    ) -> tuple[Tensor, Tensor, list[Layout], list[list[Curve]]]:
        """Masks and energies for independent channels of logits, whose inputs were `given`."""
        batch, channels, height, width = logits.shape
        planes, paper = logits.reshape(-1, height, width), options.preset == "paper"
        priors = options.priors(
            (height, width), _BAND_SHARE_WITH_HEAD if self._has_head else BAND_SHARE
        )
        given = given.reshape(planes.shape)
        vouched = vouched_for(given, planes.detach(), doubt_faint=self._has_head and not paper)
        before, after, support = torch.stack([given > 0, planes > 0, vouched]).cpu()

        def task(number: int) -> Task:
            picture = image[number // channels]

            def cost(current: Bools, nodes: Nodes) -> Tensor:
                if paper:
                    return paper_cost(picture, current, nodes, options.colour_model)
                return self.score(planes[number], picture, terms[number], nodes)

            def real_specks() -> Bools:  # any others are the correction's noise
                return (thin_parts(before[number]) & (before[number] == after[number])).numpy()

            own = replace(priors, real_specks=real_specks, support=support[number].numpy())
            if options.distance == "image":
                own = replace(own, image=picture.detach().permute(1, 2, 0).cpu().numpy())
            return Task(after[number].numpy(), own, cost, single=paper)

        tasks = [task(number) for number in range(len(planes))]
        layouts, drawn = run_rounds(tasks, options.search(), options.rounds, image)

        # DDP needs a gradient for every parameter, even on a step that drew no curve.
        tie = 0 * planes[0, 0, 0]
        if torch.is_grad_enabled():
            tie = tie + 0 * torch.stack([p.view(-1)[0] for p in self.parameters()]).sum()

        def finish(number: int) -> Tensor:
            z, mask = planes[number], drawn.masks[number]
            if paper:
                return mask + tie
            if all(curve.status != OK for curve in drawn.curves[number]):
                return z.sigmoid() + tie  # so that even an empty mask can learn
            # The logit settles the pixels that the curve covers only in part.
            edge = ((mask > 0) & (mask < 1)).view(-1).nonzero()[:, 0]
            share, pull = mask.view(-1)[edge], (z.view(-1)[edge] / 2).tanh()
            claim = share * (self.settling.to(z.dtype) * pull).exp()
            return (
                (mask + tie).view(-1).index_copy_(0, edge, claim / (claim + (1 - share))).view_as(z)
            )

        masks = torch.stack(each_on(image.device, finish, range(len(planes))))
        energies = drawn.energies.view(batch, channels) + tie
        return masks.view(logits.shape), energies, layouts, drawn.curves

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the weights and options to a safetensors file."""
        write_checkpoint(path, {"refiner": self._config()}, {"refiner": self}, overwrite=overwrite)

    @classmethod
    def load(cls, name_or_path: Location, **options: Any) -> Self:
        """Load "photo", "atrium" or a file; of a segmenter, its refiner. `options` override."""
        return cls._restore(read_checkpoint(name_or_path, "refiner"), options)

    def _config(self) -> dict[str, Any]:
        return {"head": self._has_head, **self._given}

    @classmethod
    def _restore(cls, checkpoint: Checkpoint, options: dict[str, Any]) -> Self:
        refiner = cls(**{**checkpoint.config["refiner"], **options})
        checkpoint.load_into(refiner, "refiner")
        return refiner.eval()


def _contours(
    fields: Tensor, layouts: list[Layout], curves: list[list[Curve]], first_label: int
) -> list[list[Contour]]:
    batch, channels = fields.shape[:2]
    planes = fields_on_cpu(fields.flatten(0, 1))
    found = each(
        lambda n: contours_of(planes[n], layouts[n], curves[n], first_label + n % channels),
        range(len(planes)),
    )
    return [
        [c for part in found[b * channels : (b + 1) * channels] for c in part] for b in range(batch)
    ]

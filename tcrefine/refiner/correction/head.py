"""The learned correction: two rounds of colour evidence, each read by a small U-Net."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.refiner.imaging.evidence import (
    ColourEvidence,
    colour_bins,
    halved,
    local_contrast,
    opponent_colours,
    place_pixels,
)

HARMONICS = 5  # the cost's learned terms: 1, cos θ, sin θ, cos 2θ, sin 2θ
_DEAD = -1000.0  # a ReLU's input; those of a live layer are within about 100 of zero
_UNSURE = 1.0  # a logit
_REACH = 6  # of the second round from the first one's boundary, at half resolution


class _Box(NamedTuple):
    """A part of an image, in steps of 4 pixels."""

    top: int
    bottom: int
    left: int
    right: int

    def of(self, planes: Tensor, stride: int) -> Tensor:
        """That part of planes which have one value for every `stride` pixels."""
        top, bottom, left, right = (4 // stride * edge for edge in self)
        return planes[..., top:bottom, left:right]


class _Conv(nn.Module):
    """A convolution whose weight is a matrix, the form that the Muon optimiser takes."""

    def __init__(
        self, inputs: int, outputs: int, side: int = 3, stride: int = 1, *, gain: float = 1
    ):
        super().__init__()
        self.side, self.stride, fan_in = side, stride, side * side * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain * (2 / fan_in) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.view(len(self.bias), self.side, self.side, -1).permute(0, 3, 1, 2)
        return F.conv2d(
            x, weight.to(x.dtype), self.bias.to(x.dtype), self.stride, (self.side - 1) // 2
        )


class _Level(nn.Module):
    """One level of a U-Net: halve, visit the levels below, and add the result to the input."""

    dead = False  # its last ReLU passes nothing, so it adds only a constant

    def __init__(self, outer: int, width: int, *below: int) -> None:
        super().__init__()
        self.down, self.first = _Conv(outer, width, 4, 2), _Conv(width, width, gain=0.5)
        self.below = _Level(width, *below) if below else None
        # A level that starts loud is only noise, and the quickest way to silence it is to die.
        self.second, self.up = _Conv(width, width), _Conv(width, outer, 1, gain=0.05)

    def drive(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """The input of its last ReLU."""
        inner = self.down(x).relu_()
        inner = self.first(inner).add_(inner).relu_()
        if context is not None:
            inner = inner + context
        if self.below is not None:
            inner = self.below(inner)
        return self.second(inner)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        if self.dead:
            return x + self.up.bias.to(x.dtype)[:, None, None]
        return _resize(self.up(self.drive(x, context).relu_()), x).add_(x)


@torch.no_grad()
def _note_if_dead(level: _Level, _: object) -> None:
    """A coarse level can die in training, as `atrium`'s did, with values of up to 10⁸.

    Running it takes over a quarter of the head's time, and gives NaN in float16.
    """
    probe = torch.ones(1, len(level.up.bias), 8, 8, device=level.up.bias.device)
    with torch.autocast(probe.device.type, enabled=False):
        level.dead = bool(level.drive(probe).max() < _DEAD)


def _resize(planes: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(planes, like.shape[-2:], mode="bilinear")


def _squash(values: Tensor) -> Tensor:
    return values / values.abs().div_(3).add_(1)


def _near_boundary(rough: Tensor, given: Tensor) -> _Box:
    """The box round all that may be boundary in either of two logits at half resolution.

    A boundary has both sides near it, so it lies where their two boxes overlap.
    """
    sides = torch.cat([(rough > -_UNSURE) | (given > 0), (rough < _UNSURE) | (given < 0)], 1)
    sides = sides.view(torch.uint8).amax(0)

    def span(found: Tensor) -> tuple[int, int]:
        first, after = (int(flags.argmax(1).max()) for flags in (found, found.flip(1)))
        start, stop = max(first - _REACH, 0), min(len(found[0]) - after + _REACH, len(found[0]))
        return start // 2, (stop + 1) // 2

    return _Box(*span(sides.amax(2)), *span(sides.amax(1)))


class Head(nn.Module):
    """Corrects one channel of logits, and shapes the cost. It sees only them and the image."""

    def __init__(self) -> None:
        super().__init__()
        self.first_evidence, self.second_evidence = ColourEvidence(), ColourEvidence()
        self.coarse_in, self.coarse = _Conv(8, 32, 4, 2), _Level(32, 48, 64, 64)
        self.coarse_mix, self.coarse_out = _Conv(32, 32), _Conv(32, 4, 1, gain=0.1)
        self.fine_in, self.fine = _Conv(8, 16, 4, 2), _Level(16, 32)
        self.fine_mix, self.fine_out = _Conv(16, 16), _Conv(16, 4 + HARMONICS, gain=0)
        self.coarse.register_load_state_dict_post_hook(_note_if_dead)

    def forward(self, logits: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Logits (N, 1, H, W) and images (N, 3, H, W) to logits and (N, 5, H/2, W/2) terms."""
        height, width = logits.shape[-2:]
        padding = (0, max(32 - width, -width % 4), 0, max(32 - height, -height % 4))
        if any(padding):
            logits, image = (F.pad(t, padding, mode="replicate") for t in (logits, image))
        exact = torch.autocast(logits.device.type, enabled=False)

        with exact:
            colours, given = opponent_colours(image), _squash(logits / 2)
            half_colours, half_given = halved(colours), halved(given)
            places, belief = place_pixels(half_colours), (3 * half_given).sigmoid()
            nearby, table = self.first_evidence(belief, places)
            whole = table.index_select(0, places.bins).view_as(nearby)
            evidence = _squash(torch.cat([nearby, whole], dim=1)) / 2
            planes: tuple[Tensor, ...] = (
                2 * half_colours,
                half_given / 2,
                2 * belief - 1,
                evidence,
                torch.ones_like(belief),
            )
        context = self.coarse_mix(self.coarse(self.coarse_in(torch.cat(planes, 1)).relu_())).relu_()
        change = F.pixel_shuffle(self.coarse_out(context), 2).to(logits.dtype)

        with exact:
            rough = 2 * (half_given + evidence[:, :1] + change)
            belief = rough.sigmoid()
            nearby, table = self.second_evidence(belief, places)
            line = local_contrast(halved(belief), halved(half_colours))
            rows, columns = context.shape[-2:]
            # Finding the box would make an accelerator wait, and training needs every pixel.
            sparing = logits.is_cpu and not self.training
            box = _near_boundary(rough, half_given) if sparing else _Box(0, rows, 0, columns)
            corrected = _resize(rough, logits)
            colours, given, rough = (box.of(t, 1) for t in (colours, given, corrected))
            whole = _squash(table / 2).index_select(0, colour_bins(colours)).view_as(given)
            line, nearby = box.of(line, 4), _squash(box.of(nearby, 2) / 2)
            line, nearby = _resize(line.contiguous(), given), _resize(nearby, given)
            contrast = torch.tanh(((line[:, :3] * colours).sum(1, keepdim=True) + line[:, 3:]) / 2)
            planes = (2 * colours, given / 2, _squash(rough / 2), nearby, whole, 2 * contrast)
        features = self.fine(self.fine_in(torch.cat(planes, 1)).relu_(), box.of(context, 4))
        out = self.fine_out(self.fine_mix(features).relu_()).to(logits.dtype).contiguous()
        box.of(corrected, 1).add_(contrast + F.pixel_shuffle(out[:, :4], 2), alpha=2)
        beyond = (box.left, columns - box.right, box.top, rows - box.bottom)
        terms = F.pad(out[:, 4:], [2 * steps for steps in beyond], mode="replicate")
        return corrected[..., :height, :width], terms[..., : (height + 1) // 2, : (width + 1) // 2]

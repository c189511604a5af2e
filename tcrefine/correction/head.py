"""The learned correction: two rounds of colour evidence, each read by a small U-Net."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.imaging.evidence import (
    ColourEvidence,
    colour_bins,
    halved,
    local_contrast,
    opponent_colours,
    place_pixels,
)

HARMONICS = 5  # the cost's learned terms: 1, cos θ, sin θ, cos 2θ, sin 2θ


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

    def __init__(self, outer: int, width: int, *below: int) -> None:
        super().__init__()
        self.down, self.first = _Conv(outer, width, 4, 2), _Conv(width, width, gain=0.5)
        self.below = _Level(width, *below) if below else None
        self.second, self.up = _Conv(width, width), _Conv(width, outer, 1, gain=0.5)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        inner = self.down(x).relu_()
        inner = self.first(inner).add_(inner).relu_()
        if context is not None:
            inner = inner + context
        if self.below is not None:
            inner = self.below(inner)
        return _resize(self.up(self.second(inner).relu_()), x).add_(x)


def _resize(planes: Tensor, like: Tensor) -> Tensor:
    return F.interpolate(planes, like.shape[-2:], mode="bilinear")


def _channels_last(*planes: Tensor) -> Tensor:
    """Join planes (1, n, H, W). Without a gradient, filling one at a time is much faster."""
    if torch.is_grad_enabled():
        return torch.cat(planes, dim=1).contiguous(memory_format=torch.channels_last)
    single = [plane for several in planes for plane in several[0]]
    joined = single[0].new_empty(1, *single[0].shape, len(single))
    for channel, plane in enumerate(single):
        joined[0, ..., channel] = plane
    return joined.permute(0, 3, 1, 2)


def _squash(values: Tensor) -> Tensor:
    return values / values.abs().div_(3).add_(1)


class Head(nn.Module):
    """Corrects one channel of logits, and shapes the cost. It sees only them and the image."""

    def __init__(self) -> None:
        super().__init__()
        self.first_evidence, self.second_evidence = ColourEvidence(), ColourEvidence()
        self.coarse_in, self.coarse = _Conv(8, 32, 4, 2), _Level(32, 48, 64, 64)
        self.coarse_mix, self.coarse_out = _Conv(32, 32), _Conv(32, 4, 1, gain=0.1)
        self.fine_in, self.fine = _Conv(8, 16, 4, 2), _Level(16, 32)
        self.fine_mix, self.fine_out = _Conv(16, 16), _Conv(16, 4 + HARMONICS, gain=0)

    def forward(self, logits: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Logits (1, 1, H, W) and an image (1, 3, H, W) to logits and (1, 5, H/2, W/2) terms."""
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
        context = self.coarse_mix(
            self.coarse(self.coarse_in(_channels_last(*planes)).relu_())
        ).relu_()
        change = F.pixel_shuffle(self.coarse_out(context), 2).to(logits.dtype)

        with exact:
            rough = 2 * (half_given + evidence[:, :1] + change)
            belief = rough.sigmoid()
            nearby, table = self.second_evidence(belief, places)
            whole = _squash(table / 2).index_select(0, colour_bins(colours)).view_as(logits)
            line = local_contrast(halved(belief), halved(half_colours))
            line, rough = _resize(line, logits), _resize(rough, logits)
            contrast = torch.tanh(((line[:, :3] * colours).sum(1, keepdim=True) + line[:, 3:]) / 2)
            nearby = _resize(_squash(nearby / 2), logits)
            planes = (2 * colours, given / 2, _squash(rough / 2), nearby, whole, 2 * contrast)
        features = self.fine(self.fine_in(_channels_last(*planes)).relu_(), context)
        out = self.fine_out(self.fine_mix(features).relu_()).to(logits.dtype)
        corrected = rough + 2 * contrast + 2 * F.pixel_shuffle(out[:, :4], 2)
        return corrected[..., :height, :width], out[:, 4:, : (height + 1) // 2, : (width + 1) // 2]

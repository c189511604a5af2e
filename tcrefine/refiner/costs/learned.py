"""The learned orientation score: does the boundary pass here, in this direction?"""

from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine._types import Bools
from tcrefine.refiner.costs.interface import Scene, bounded_exp
from tcrefine.refiner.costs.nodes import Nodes, at_states, beyond_image
from tcrefine.refiner.imaging.filters import at_corners, three_channels
from tcrefine.refiner.imaging.resize import resize

HARMONICS = 5
_FEATURES, _COLOURS, _MIXED = 32, 16, 24  # channels
_PADDING_BONUS = 0.5  # so that curves round their corners outside the image


def _block(inputs: int, outputs: int, *, stride: int = 1, dilation: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.ReLU(inplace=True))


def harmonic_cost(terms: Tensor, nodes: Nodes) -> Tensor:
    """ψ per state, from the coefficients (5, H + 1, W + 1) of log ψ at the pixels' corners."""
    height, width = (n - 1 for n in terms.shape[1:])
    index = nodes.y.clamp(0, height) * (width + 1) + nodes.x.clamp(0, width)
    one, cos, sin, cos2, sin2 = terms.flatten(1).gather(1, index.expand(HARMONICS, -1))
    one = one - _PADDING_BONUS * (beyond_image(nodes, torch.Size([height, width])) == 2)
    coefficients = torch.stack([one, cos * nodes.sign, sin * nodes.sign, cos2, sin2], 1)
    return bounded_exp(at_states(coefficients, nodes, list(range(HARMONICS))))


def mirrored_terms(terms: Tensor) -> Tensor:
    """Terms (N, 5, h, w) from left to right. Outlines keep their sense, so θ becomes -θ."""
    return terms.flip(-1) * terms.new_tensor([1, 1, -1, 1, -1])[:, None, None]


def on_border(inside: Tensor) -> Tensor:
    """Those of the corners `inside` an object (..., H + 1, W + 1) at which the image ends it."""
    border = inside.clone()
    border[..., 1:-1, 1:-1] = False
    return border


class LearnedScore(nn.Module):
    """Predicts log ψ from a network's features, the image, and one class's logits.

    All classes share the weights; the logits say which class is meant, and get no gradient. As a
    `residual`, the first term corrects those logits instead, and the score is flat.
    """

    def __init__(self, features: int, *, residual: bool = False) -> None:
        super().__init__()
        self.residual = residual
        self.features = _block(features, _FEATURES)
        self.colours = nn.Sequential(_block(3, _COLOURS, stride=2), _block(_COLOURS, _COLOURS))
        self.mix = nn.Sequential(
            _block(_FEATURES + _COLOURS + 1, _MIXED), _block(_MIXED, _MIXED, dilation=2)
        )
        self.out = nn.Conv2d(_MIXED, HARMONICS, 3, padding=1, bias=False)
        nn.init.zeros_(self.out.weight)

    def _as_input(self, maps: Tensor) -> Tensor:
        # With channels last, oneDNN's dilated convolution in bfloat16 gives its weights NaN.
        return maps.to(self.out.weight.dtype).contiguous()

    def predict(self, logits: Tensor, image: Tensor, features: Tensor) -> Tensor:
        """Terms (B C, 5, H / 2, W / 2)."""
        colours = self.colours(self._as_input((three_channels(image) - 0.45) / 0.225))
        half = colours.shape[-2:]
        features = resize(
            features, [min(sides) for sides in zip(features.shape[-2:], half, strict=True)]
        )
        shared = torch.cat([resize(self.features(self._as_input(features)), half), colours], dim=1)
        belief = resize((logits / 4).tanh(), half).flatten(0, 1)[:, None].to(shared.dtype)
        # The costliest convolution reads what the classes share only once.
        convolution, norm, activation = self.mix[0].children()
        of_shared, of_belief = cast(Tensor, convolution.weight).split([shared.shape[1], 1], dim=1)
        common = F.conv2d(shared, of_shared, padding=1)
        own = F.conv2d(belief, of_belief, padding=1).unflatten(0, logits.shape[:2])
        mixed = (common[:, None] + own).flatten(0, 1)
        return self.out(self.mix[1](activation(norm(mixed))))

    def forward(self, terms: Tensor, tidied: Tensor) -> Tensor:
        """The coefficients (B, C, 5, H + 1, W + 1) of log ψ, from the predicted `terms`.

        As far as those are flat, as before training or with a `trust` of 0, the curve follows the
        zero line of the `tidied` logits (B, C, H, W) instead.
        """
        # A trained score does better without the logit's term: it knows where the logit errs.
        flatness = (1 + terms[:, :1].var((2, 3), correction=0, keepdim=True)) ** -2
        z = at_corners(tidied.detach().flatten(0, 1)[:, None])
        terms = at_corners(resize(terms, tidied.shape[-2:]))
        terms = torch.cat([terms[:, :1] + flatness * z.square().log1p(), terms[:, 1:]], dim=1)
        return terms.masked_fill(on_border(z > 0), 0).unflatten(0, tidied.shape[:2])

    def cost(self, scene: Scene, mask: Bools, nodes: Nodes) -> Tensor:
        assert scene.terms is not None
        return harmonic_cost(scene.terms, nodes)

"""Costs with no network: from the image, a scribble inside the object, and the current contour.

The weights were chosen on the training and validation photos.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage.graph import MCP_Geometric
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.geometry.band import Source
from tcrefine.geometry.scribbles import around_skeleton
from tcrefine.refiner.costs.nodes import Nodes, around, at_states
from tcrefine.refiner.costs.score import edge_score, logit_score
from tcrefine.refiner.imaging.evidence import ColourEvidence, opponent_colours, place_pixels
from tcrefine.refiner.imaging.filters import blur, three_channels

# In each refit, the weight of the whole image's colours; those nearby take over as the mask firms.
_REFITS = (1, 1, 0.7, 0.7, 0.4, 0.1, 0.1, 0.1)
_USUAL_REACH = 0.15  # of an object from its scribble, as a share of the image's shorter side


class Weights(NamedTuple):
    """Of the scribble's prior in the logits, and of the logits and the edges in the cost."""

    prior: float
    logit: float
    edge: float


FIRST_ROUND, LATER_ROUNDS = Weights(0.86, 0.5, 2.0), Weights(0.4, 0.25, 4.0)


def _border_strips(scribble: Bools) -> list[Bools]:
    """Where the background is assumed: on the border, and a little inside any frame."""
    inner = np.pad(np.zeros(np.subtract(scribble.shape, 2), bool), 1, constant_values=True)
    strip = ndimage.binary_dilation(inner, iterations=max(1, round(0.03 * min(scribble.shape))))
    return [inner, inner | (strip & ~ndimage.binary_dilation(scribble, iterations=6))]


def scribble_prior(image: Tensor, scribble: Bools, source: Source | None) -> Floats:
    """Logits (H, W) from the edges crossed on the way from the border and from the scribble."""
    colours = opponent_colours(three_channels(image))[0].numpy()
    slope = np.sqrt(sum(np.square(np.gradient(colours, axis=axis)).sum(0) for axis in (1, 2)))
    toll = np.maximum(slope / (slope.mean() + 1e-9) - 0.3, 0) + 0.05

    def crossed(seeds: Bools) -> Floats:
        return np.log1p(MCP_Geometric(toll).find_costs(np.argwhere(seeds))[0])

    inside, strips = crossed(scribble), _border_strips(scribble)
    distance, nearest = ndimage.distance_transform_edt(~scribble, return_indices=True)
    reach = _USUAL_REACH * min(scribble.shape)
    # The object itself touches the border where that is near the scribble, with few edges between.
    beyond = (distance > reach) | (inside >= np.percentile(inside[strips[0]], 75) - 1)
    outside = sum(crossed(strip & beyond) for strip in strips) / 2
    if source is None:
        return outside - inside - 0.8 * np.log((distance + 1) / reach).clip(0, 2)
    # The source says how far the object reaches from its scribble.
    y, x = np.rint(source.point[::-1]).astype(int).clip(0, np.subtract(scribble.shape, 1))
    from_nearest = np.hypot(*(np.indices(scribble.shape) - nearest[:, y, x, None, None]))
    inside = crossed(scribble | (from_nearest < 0.85 * distance[y, x] - 3))
    return outside - inside - 0.7 * np.log((distance + 1) / (distance[y, x] + 1)).clip(-1, 2) + 0.2


class ScribbleEvidence:
    """Logits and costs for an image (1, channels, H, W), refitted to each new mask."""

    def __init__(self, image: Tensor, prior: Floats, weights: Weights) -> None:
        self.image, self.weights, self.evidence = image[0], weights, ColourEvidence()
        self.places = place_pixels(opponent_colours(three_channels(image)))
        self.prior = F.interpolate(
            image.new_tensor(prior)[None, None], image.shape[2:], mode="bilinear"
        )

    def logits(self, belief: Tensor, everywhere: float = 0.1) -> Tensor:
        """`everywhere` is the weight of the whole image's colours against those nearby."""
        nearby, table = self.evidence(belief[None, None], self.places)
        whole = table.index_select(0, self.places.bins).view_as(nearby)
        colour = (1.1 - everywhere) * nearby.clamp(-5, 5) + everywhere * whole.clamp(-5, 5)
        return (self.weights.prior * self.prior + (colour + blur(colour)) / 2)[0, 0]

    def guess(self, skeleton: Bools) -> tuple[Tensor, Bools]:
        """Logits and a mask, by fitting the colours and the region around the skeleton in turn."""
        # At first only the scribble's close surroundings count as the object: the prior alone
        # would take in a deep bay, which is far from the border too.
        near = torch.from_numpy(np.exp(-ndimage.distance_transform_edt(~skeleton) / 2)).float()
        belief = (3.1 * self.prior[0, 0] - 1.2).sigmoid() * near
        for everywhere in _REFITS:
            logits = self.logits(belief, everywhere)
            mask = torch.from_numpy(around_skeleton((logits > 0).numpy(), skeleton))
            belief = (1.5 * logits).sigmoid() * 0.7 + 0.3 * mask
        return logits, around_skeleton((logits > 0).numpy(), skeleton)

    def cost(self, logits: Tensor, nodes: Nodes) -> Tensor:
        """Cheap where the logit is zero, along edges, and with the object on the inner side."""
        corners = around(logits[None], nodes, 2)[0]
        z, p = corners.mean(0), (corners / 2).tanh()
        sureness, on_border = logit_score(z, nodes, logits.shape)
        level = self.weights.logit * sureness
        dy, dx = p[2] + p[3] - p[0] - p[1], p[1] + p[3] - p[0] - p[2]
        log_cost = at_states(torch.stack([level, -0.6 * dy, 0.6 * dx], 1), nodes, [0, 1, 2])
        return (log_cost - self.weights.edge * edge_score(self.image, nodes, on_border)).exp()

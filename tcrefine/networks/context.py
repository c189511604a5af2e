"""Letting each place of a view borrow from the places that look like it.

From a few labels a decoder learns what its objects look like, and on a new image finds a part of
one. The frozen features already say which other places belong with that part.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_SHARPNESS = (2.0, 3.0)  # logarithms, at the start: a wide circle of like places, and a close one


def standardised(maps: Tensor) -> Tensor:
    """Each channel over the view, which takes away what is peculiar to the image as a whole."""
    return F.layer_norm(maps, maps.shape[2:])


def _directions(maps: Tensor) -> Tensor:
    """(B, places, channels), each of length 1."""
    return F.normalize(maps.flatten(2), dim=1).mT.contiguous()


class Attention(nn.Module):
    """The means of `values` over like places, by the cosine of `keys`; one for each sharpness."""

    count = len(_SHARPNESS)

    def __init__(self) -> None:
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor(_SHARPNESS))

    def forward(self, values: Tensor, keys: Tensor) -> Tensor:
        directions = _directions(keys)
        cosines = directions @ directions.mT
        means = [values.flatten(2) @ (cosines * s).softmax(1) for s in self.sharpness.exp()]
        return torch.cat(means, 1).unflatten(2, values.shape[2:])


class FineAttention(nn.Module):
    """One such mean, on a map so fine that its cosines are never all held."""

    def __init__(self) -> None:
        super().__init__()
        self.sharpness = nn.Parameter(torch.tensor(sum(_SHARPNESS) / len(_SHARPNESS)))

    def forward(self, values: Tensor, keys: Tensor) -> Tensor:
        directions, rows = _directions(keys)[:, None], values.flatten(2).mT[:, None].contiguous()
        queries = directions * self.sharpness.exp()
        mean = F.scaled_dot_product_attention(queries, directions, rows, scale=1.0)
        return mean[:, 0].mT.unflatten(2, values.shape[2:])

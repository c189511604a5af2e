"""DeepLabv3+ in small, over frozen encoders and one small trained encoder."""

import hashlib
from collections.abc import Sequence
from typing import TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.networks.cache import FeatureCache
from tcrefine.networks.frozen import Frozen
from tcrefine.refiner.imaging.resize import resize

_Item = TypeVar("_Item")
_Head = TypeVar("_Head", nn.Conv2d, nn.Conv3d)
_NARROW, _FINE, _OUT, _EDGES = 32, 16, 24, 32  # channels
_DROPOUT, _DROPOUT_OF_WHOLE = 0.2, 0.5  # a few whole images hold far fewer objects than tiles do
_PRIOR = 2.5  # the logit of the background where no feature speaks
_SHARPNESS = (2.0, 3.0)  # logarithms, at the start: a wide circle of like places, and a close one


def _block(
    inputs: int, outputs: int, side: int = 3, *, stride: int = 1, dilation: int = 1
) -> nn.Sequential:
    padding = dilation * (side // 2)
    convolution = nn.Conv2d(inputs, outputs, side, stride, padding, dilation, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.ReLU())


def background_head(head: _Head) -> _Head:
    """The last layer. It starts sure of the background, so every class must be shown by a feature.

    Otherwise one may be learned as "all features are 0", where a ReLU passes no gradient, and its
    probability stays at what the biases give.
    """
    nn.init.constant_(cast(Tensor, head.bias)[int(head.out_channels > 1) :], -_PRIOR)
    return head


def _readers(channels: Sequence[int], outputs: int) -> nn.ModuleList:
    return nn.ModuleList(nn.Conv2d(inputs, outputs, 1, bias=False) for inputs in channels)


def _total(layers: nn.ModuleList, maps: Sequence[Tensor], like: Tensor) -> Tensor:
    parts = (resize(layer(x), like.shape[2:]) for layer, x in zip(layers, maps, strict=True))
    return cast(Tensor, sum(parts))


class SmallEncoder(nn.Module):
    """Trained from nothing, on every channel. It gives maps at strides 4, 8 and 16."""

    def __init__(self, planes: int, width: int) -> None:
        super().__init__()
        self.stages = nn.ModuleList(
            [
                nn.Sequential(nn.AvgPool2d(2), _block(planes, _FINE, stride=2)),
                nn.Sequential(_block(_FINE, _NARROW, stride=2), _block(_NARROW, _NARROW)),
                nn.Sequential(_block(_NARROW, width, stride=2), _block(width, width)),
            ]
        )

    def forward(self, images: Tensor) -> list[Tensor]:
        return [images := stage(images) for stage in self.stages]


class Edges(nn.Module):
    """What the score reads off the fine maps, at the last one's size."""

    def __init__(self, channels: Sequence[int]) -> None:
        super().__init__()
        self.readers, self.norm = _readers(channels, _EDGES), nn.GroupNorm(4, _EDGES)

    def forward(self, maps: list[Tensor]) -> Tensor:
        return self.norm(_total(self.readers, maps, maps[-1])).relu()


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


class Context(nn.Module):
    """What a decoder of whole images adds: three steps that reach across the view.

    From a few labels a decoder learns what its objects look like, and on a new image finds a part
    of one. The frozen features already say which other places belong with that part.
    """

    def __init__(self, keys: Sequence[int], width: int) -> None:
        super().__init__()
        self.coarse, self.join = Attention(), _block(Attention.count * width, width, 1)
        self.wider = nn.ModuleList(_block(_NARROW, _NARROW, dilation=d) for d in (2, 4))
        self.fine, self.keys = FineAttention(), _readers(keys, _NARROW)

    def deep(self, x: Tensor, frozen: Tensor) -> Tensor:
        later_layers = frozen[:, frozen.shape[1] // 2 :]
        return x + self.join(self.coarse(x, resize(later_layers, x.shape[2:])))

    def widened(self, x: Tensor) -> Tensor:
        for layer in self.wider:
            x = x + layer(x)
        return x

    def middle(self, x: Tensor, frozen: Sequence[Tensor]) -> Tensor:
        return x + self.fine(x, _total(self.keys, frozen, x))


def _keys(fine: Sequence[_Item], deep: Sequence[_Item]) -> list[_Item]:
    """The maps at stride 8, and the last one at stride 16."""
    return [*fine[1::2], deep[-2:][0]]


class Decoder(nn.Module):
    """Gives features at stride 4: its own, and then its `Edges`."""

    def __init__(self, fine: Sequence[int], deep: Sequence[int], width: int, context: bool) -> None:
        """The frozen maps' channels: the fine ones, at strides 4 and 8 in turn, and the rest."""
        super().__init__()
        self.deep = _readers(deep, width)
        self.middle = _readers([*fine[1::2], _NARROW], _NARROW)
        self.finest = _readers([*fine[::2], _FINE], _FINE)
        self.norms = nn.ModuleList(nn.GroupNorm(4, c) for c in (width, _NARROW, _FINE))
        self.pyramid = nn.ModuleList(_block(width, _NARROW, dilation=d) for d in (1, 2, 4))
        self.join = _block(width + 3 * _NARROW, _NARROW, 1)
        self.mix = nn.Sequential(_block(_NARROW + _FINE, _OUT), _block(_OUT, _OUT))
        self.edges = Edges([*fine, _FINE])
        self.context = Context(_keys(fine, deep), width) if context else None

    def forward(self, fine: list[Tensor], deep: list[Tensor], own: list[Tensor]) -> Tensor:
        context = self.context
        share = _DROPOUT_OF_WHOLE if context else _DROPOUT
        thinned = [F.dropout2d(x, share, self.training) for x in deep]
        x = self.norms[0](_total(self.deep, thinned, own[2])).relu() + own[2]
        x = context.deep(x, deep[0]) if context else x
        x = self.join(torch.cat([x, *(layer(x) for layer in self.pyramid)], 1))
        x = context.widened(x) if context else x
        middle = _total(self.middle, [*fine[1::2], own[1]], own[1])
        finest = _total(self.finest, [*fine[::2], own[0]], own[0])
        x = resize(x, middle.shape[2:]) + self.norms[1](middle).relu()
        x = context.middle(x, _keys(fine, deep)) if context else x
        x = self.mix(torch.cat([resize(x, finest.shape[2:]), self.norms[2](finest).relu()], 1))
        return torch.cat([x, self.edges([*fine, own[0]])], 1)


class FrozenNetwork(nn.Module):
    """`encode` is the costly part, and never changes, so its result can be kept for `forward`."""

    in_place = _EDGES  # the last features, which show the image and not the decoder's belief
    cache: FeatureCache | None = None  # for single images that several models will see

    def __init__(
        self,
        frozen: Sequence[Frozen],
        *,
        shown: Sequence[int],
        planes: int,
        classes: int,
        width: int,
        context: bool,
    ) -> None:
        """Of the image's `planes`, the `frozen` encoders see the three that are `shown`."""
        super().__init__()
        self.frozen, self.shown = nn.ModuleList(frozen), list(shown)
        self._is_fine = [n < part.fine for part in frozen for n in range(len(part.channels))]
        self.trained = SmallEncoder(planes, width)
        channels = self._sorted([c for part in frozen for c in part.channels])
        self.decoder = Decoder(*channels, width, context)
        self.head = background_head(nn.Conv2d(_OUT, classes, 1))

    @property
    def edges(self) -> nn.Module:
        """The layers that serve the score alone."""
        return self.decoder.edges

    def _sorted(self, items: Sequence[_Item]) -> tuple[list[_Item], list[_Item]]:
        pairs = list(zip(items, self._is_fine, strict=True))
        return [x for x, fine in pairs if fine], [x for x, fine in pairs if not fine]

    def encode(self, images: Tensor) -> list[Tensor]:
        colours = images[:, self.shown]

        def maps() -> list[Tensor]:
            found = [x for part in self.frozen for x in part(colours)]
            return [*map(standardised, found)] if self.decoder.context else found

        if self.cache is None or len(images) > 1:
            return maps()
        key = hashlib.sha256(colours.detach().float().cpu().contiguous().numpy().data).hexdigest()
        return [found.to(images) for found in self.cache.get(key[:32], maps)]

    def forward(self, images: Tensor, encoded: Sequence[Tensor] | None = None) -> Tensor:
        maps = self.encode(images) if encoded is None else [x.to(images.dtype) for x in encoded]
        return self.head(self.decoder(*self._sorted(maps), self.trained(images))[:, :_OUT])

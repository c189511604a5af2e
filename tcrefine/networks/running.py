"""Running any network on images of any size, and reading a feature map from inside it."""

import difflib
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, groupby
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.networks.config import BackboneConfig
from tcrefine.networks.decoder import FrozenNetwork
from tcrefine.refiner.imaging.resize import resize, top_left

# PAN pools its deepest map three more times.
_FEWEST_CELLS = {"PAN": 8}
_LOCK = threading.RLock()
# For each layer that is in eval mode for a while: how many callers need that, and its own mode.
_borrowed: dict[nn.Module, tuple[int, bool]] = {}


class NetworkOutput(NamedTuple):
    """What a network gives for a batch."""

    logits: Tensor  # (B, C, H, W), at the images' size
    features: Tensor | None  # (B, channels, h, w), over the same extent
    depth: Tensor | None = None  # (B, 1, H, W): the logit of how deep a pixel lies in its instance


def named_layer(network: nn.Module, name: str) -> nn.Module:
    layers = dict(network.named_modules(remove_duplicate=False))
    if name not in layers:
        close = difflib.get_close_matches(name, layers, 3) or [n for n in layers if n][:10]
        raise ValueError(
            f"The network has no layer {name!r}. feature_layer is a name from its "
            f"named_modules(), such as {', '.join(map(repr, close))}."
        )
    return layers[name]


def _map_in(output: Any, what: str, place: int) -> Tensor:
    """A tensor itself, a mapping's "out" or "logits", or else the entry at `place`."""
    if isinstance(output, Mapping):
        output = [output[key] for key in ("out", "logits") if key in output] or [*output.values()]
    if isinstance(output, list | tuple) and output:
        output = output[place]
    if not isinstance(output, Tensor) or output.ndim != 4:
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(f"{what} must give a tensor (B, channels, h, w), but gave {found}.")
    return output


@contextmanager
def _tapped(network: nn.Module, name: str | None, *, before: bool = False) -> Iterator[list[Any]]:
    """Collects what a layer returns on this thread, or what it is given `before` it runs."""
    seen: list[Any] = []
    if name is None:
        yield seen
        return
    thread, layer = threading.get_ident(), named_layer(network, name)

    def note(_: nn.Module, inputs: Any, output: Any) -> None:
        if threading.get_ident() == thread:  # other threads and replicas share the layer's hooks
            seen.append(inputs[0] if before else output)

    with _LOCK:
        hook = layer.register_forward_hook(note)
    with hook:
        yield seen
    if not seen:
        raise ValueError(f"The network never called its layer {name!r}. Name one that it calls.")


def final_activation(network: nn.Module) -> str | None:
    """The name of the layer in which an smp model may turn its logits into probabilities."""
    head = getattr(network, "segmentation_head", nn.Identity())
    layers = head.named_modules(prefix="segmentation_head")
    return next((name for name, layer in layers if type(layer).__name__ == "Activation"), None)


class Padding(NamedTuple):
    """What the sides of a network's input must be."""

    multiple: int = 1
    least: int = 1

    def __call__(self, side: int) -> int:
        if isinstance(side, torch.SymInt):  # in a graph for any size, its caller pads
            return 0
        return max(self.least - side, -side % self.multiple)


def padding_of(network: Any, config: BackboneConfig) -> Padding:
    """smp's networks need multiples of their stride, and more than one cell for batch norm."""
    if not hasattr(network, "check_input_shape"):
        own = getattr(network, "padding", None)
        return own if isinstance(own, Padding) else Padding()
    stride, cells = network.encoder.output_stride, _FEWEST_CELLS.get(type(network).__name__)
    if config.arguments is None:
        return Padding(stride, (cells or 2) * stride)
    # The user's own sees its input unpadded wherever it can.
    least = stride * (1 if config.preparation.size else cells or 1)
    return Padding(stride if network.requires_divisible_input_shape else 1, least)


def weight_like(network: nn.Module) -> Tensor:
    """A tensor with the network's type and device. `nn.DataParallel`'s replicas hide theirs."""
    weights = (getattr(layer, "weight", None) for layer in network.modules())
    found = (w for w in chain(network.parameters(), weights) if isinstance(w, Tensor))
    return next((w for w in found if w.is_floating_point()), torch.zeros(()))


def is_frozen(network: nn.Module) -> bool:
    return not any(p.requires_grad for p in network.parameters())


def has_frozen_part(network: nn.Module) -> bool:
    """Whether `encode` gives anything."""
    return isinstance(network, FrozenNetwork) or is_frozen(network)


def _normalised(network: nn.Module, images: Tensor, config: BackboneConfig) -> Tensor:
    images = images.to(torch.promote_types(weight_like(network).dtype, torch.float32))
    images = config.preparation.as_planes(images)
    if size := config.preparation.size:
        images = resize(images, (size, size))
    if len(config.mean) == 1:
        grey = images.mean(1, keepdim=True)
        images = grey.expand_as(images) if isinstance(network, FrozenNetwork) else grey
    mean, std = (images.new_tensor(v)[:, None, None] for v in (config.mean, config.std))
    return (images - mean) / std


def _run(
    network: nn.Module,
    config: BackboneConfig,
    seen: Tensor,
    layer: str | None,
    *more: Sequence[Tensor],
) -> list[Tensor]:
    """The logits and, if a `layer` is named, its output, both over the extent of `seen`."""
    rows, columns = seen.shape[-2:]
    needed = padding_of(network, config)
    padding = (0, needed(columns), 0, needed(rows))
    padded = F.pad(seen, padding, mode="replicate") if any(padding) else seen
    activation = None if config.arguments is None else final_activation(network)
    with _tapped(network, layer) as tapped, _tapped(network, activation, before=True) as raw:
        output = network(padded.to(weight_like(network).dtype).contiguous(), *more)
    logits = _map_in(raw or output, "The network", 0).to(seen.dtype)
    features = [_map_in(x, f"The layer {layer!r}", -1) for x in tapped[-1:]]
    if not any(padding):
        return [logits, *features]
    shares = (rows / padded.shape[2], columns / padded.shape[3])
    logits = resize(logits, padded.shape[-2:])[..., :rows, :columns]
    return [logits, *(top_left(x, shares) for x in features)]


def encode(network: nn.Module, images: Tensor, config: BackboneConfig) -> list[Tensor]:
    """What the frozen part of a network gives, which may be all of it or nothing."""
    if not has_frozen_part(network):
        return []
    seen = _normalised(network, images, config)
    if isinstance(network, FrozenNetwork):
        return network.encode(seen.to(weight_like(network).dtype))
    return _run(network, config, seen, config.feature_layer)


def decode(
    network: nn.Module,
    images: Tensor,
    config: BackboneConfig,
    encoded: Sequence[Tensor] = (),
    *,
    tap: bool = True,
) -> NetworkOutput:
    """Run on images (B, channels, H, W) in [0, 1], or on from what `encode` gave for them.

    With `tap`, keep the feature layer's output.
    """
    if encoded and not isinstance(network, FrozenNetwork):
        maps = [part.to(weight_like(network).dtype) for part in encoded[: 1 + tap]]
    else:
        seen, layer = _normalised(network, images, config), config.feature_layer if tap else None
        maps = _run(network, config, seen, layer, *([encoded] if encoded else []))
    return _output(network, config, images, *maps)


def decode_each(
    network: nn.Module, images: Sequence[Tensor], config: BackboneConfig, *, tap: bool
) -> list[NetworkOutput]:
    """`decode` for images (1, channels, H, W) of any sizes, in as few batches as can be."""
    layer, maps = config.feature_layer if tap else None, list[tuple[Tensor, ...]]()
    for _, alike in groupby((_normalised(network, x, config) for x in images), Tensor.size):
        batch = _run(network, config, torch.cat([*alike]), layer)
        maps += zip(*(part.split(1) for part in batch), strict=True)
    return [_output(network, config, x, *own) for x, own in zip(images, maps, strict=True)]


def _output(
    network: nn.Module,
    config: BackboneConfig,
    images: Tensor,
    logits: Tensor,
    features: Tensor | None = None,
) -> NetworkOutput:
    logits = resize(logits, images.shape[-2:]).to(weight_like(network).dtype)
    logits, depth = (logits[:, :-1], logits[:, -1:]) if config.instances else (logits, None)
    return NetworkOutput(logits, features, depth)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode for a while. Each layer gets its own mode back when the last thread is done."""
    layers = list(module.modules())
    with _LOCK:
        for layer in layers:
            callers, mode = _borrowed.get(layer, (0, layer.training))
            _borrowed[layer] = callers + 1, mode
        if any(layer.training for layer in layers):
            module.eval()
    try:
        yield
    finally:
        with _LOCK:
            for layer in layers:
                callers, mode = _borrowed.pop(layer)
                if callers > 1:
                    _borrowed[layer] = callers - 1, mode
                elif mode:
                    layer.training = True


def trial_images(network: nn.Module, config: BackboneConfig) -> Tensor:
    """One grey image, on which to find out what a network gives."""
    side = config.preparation.size or 128
    return torch.full(
        (1, config.preparation.planes, side, side), 0.5, device=weight_like(network).device
    )


def logits_side(network: nn.Module, config: BackboneConfig) -> int:
    """The side of the logits that a network gives for its own size, before they are resized."""
    with torch.no_grad(), evaluating(network):
        seen = _normalised(network, trial_images(network, config), config)
        return _run(network, config, seen, None)[0].shape[-1]


def unused_parameters(
    network: nn.Module, config: BackboneConfig, *, tap: bool
) -> list[nn.Parameter]:
    """Those that no output depends on, such as an encoder's classifier or a second head."""
    weights = [p for p in network.parameters() if p.requires_grad]
    with torch.enable_grad(), evaluating(network):
        outputs = decode(network, trial_images(network, config), config, tap=tap)
        total = torch.stack([part.sum().float() for part in outputs if part is not None]).sum()
    if not total.requires_grad:
        return weights
    gradients = torch.autograd.grad(total, weights, allow_unused=True)
    return [p for p, gradient in zip(weights, gradients, strict=True) if gradient is None]

"""Running any network on images of any size, and reading a feature map from inside it."""

import difflib
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tcrefine.imaging.resize import resize, top_left
from tcrefine.layer.backbone import BackboneConfig


class Prediction(NamedTuple):
    logits: Tensor  # (B, C, H, W), at the images' size
    features: Tensor | None  # (B, channels, h, w), over the same extent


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
def _tapped(network: nn.Module, name: str | None) -> Iterator[list[Any]]:
    """Collects what a layer returns on this thread; replicas on other threads share its hooks."""
    seen: list[Any] = []
    if name is None:
        yield seen
        return
    thread = threading.get_ident()
    with named_layer(network, name).register_forward_hook(
        lambda _, __, output: seen.append(output) if threading.get_ident() == thread else None
    ):
        yield seen
    if not seen:
        raise ValueError(f"The network never called its layer {name!r}. Name one that it calls.")


def _padding(network: Any, side: int) -> int:
    """smp's networks need multiples of their stride, and more than one cell for batch norm."""
    stride = network.encoder.output_stride if hasattr(network, "check_input_shape") else 0
    return max(2 * stride - side, -side % stride) if stride else 0


def weight_like(network: nn.Module) -> Tensor:
    """A tensor with the network's type and device. `nn.DataParallel`'s replicas hide theirs."""
    weights = (getattr(layer, "weight", None) for layer in network.modules())
    found = (w for w in (*network.parameters(), *weights) if isinstance(w, Tensor))
    return next((w for w in found if w.is_floating_point()), torch.zeros(()))


def predict(network: nn.Module, images: Tensor, config: BackboneConfig, *, tap: bool) -> Prediction:
    """Run on images (B, 3, H, W) in [0, 1]; with `tap`, keep the feature layer's output."""
    shape, dtype = images.shape[-2:], weight_like(network).dtype
    images = images.to(torch.promote_types(dtype, torch.float32))
    images = images if config.size is None else resize(images, (config.size, config.size))
    if len(config.mean) == 1:
        images = images.mean(1, keepdim=True)
    mean, std = (images.new_tensor(v)[:, None, None] for v in (config.mean, config.std))
    rows, columns = images.shape[-2:]
    padding = (0, _padding(network, columns), 0, _padding(network, rows))
    padded = F.pad((images - mean) / std, padding, mode="replicate").to(dtype)
    with _tapped(network, config.feature_layer if tap else None) as seen:
        logits = _map_in(network(padded.contiguous()), "The network", 0).to(images.dtype)
    if any(padding):
        logits = resize(logits, padded.shape[-2:])[..., :rows, :columns]
    features = None
    if seen:
        features = _map_in(seen[-1], f"The layer {config.feature_layer!r}", -1)
        features = top_left(features, (rows / padded.shape[2], columns / padded.shape[3]))
    return Prediction(resize(logits, shape).to(dtype), features)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode for a while; each layer gets its own mode back."""
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for layer, mode in modes:
            layer.training = mode


def trial_images(network: nn.Module, config: BackboneConfig) -> Tensor:
    """One grey image, on which to find out what a network gives."""
    side = config.size or 128
    return torch.full((1, 3, side, side), 0.5, device=weight_like(network).device)


def unused_parameters(network: nn.Module, config: BackboneConfig) -> list[nn.Parameter]:
    """Those that the logits do not depend on, such as an encoder's classifier or a second head."""
    weights = [p for p in network.parameters() if p.requires_grad]
    with torch.enable_grad(), evaluating(network):
        logits = predict(network, trial_images(network, config), config, tap=False).logits
    if not logits.requires_grad:
        return weights
    gradients = torch.autograd.grad(logits.sum(), weights, allow_unused=True)
    return [p for p, gradient in zip(weights, gradients, strict=True) if gradient is None]

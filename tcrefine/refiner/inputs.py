"""Checks on the tensors that users pass to the modules."""

import warnings
from numbers import Integral

import torch
from torch import Tensor
from torch.jit._trace import is_tracing

_OVERSHOOT = 0.25  # what resampling and added noise may leave beyond [0, 1]


def _check_batch(name: str, tensor: object, axes: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(
            f"{name} must be a tensor {axes}, not {type(tensor).__name__}. For NumPy arrays use "
            "tcrefine.refine; of a torchvision model's output, pass output['out']."
        )
    if tensor.ndim != 4 or 0 in tensor.shape:
        raise ValueError(
            f"{name} must have shape {axes}, but has shape {tuple(tensor.shape)}. "
            "Add any missing axis with [None]."
        )
    if not tensor.is_floating_point():
        raise TypeError(
            f"{name} must be floating point, not {tensor.dtype}. Divide 8-bit images by 255; for "
            "a hard mask, use tcrefine.refine."
        )


def check_image(image: Tensor) -> None:
    _check_batch("image", image, "(B, channels, H, W)")
    if torch.compiler.is_compiling() or is_tracing():  # no values are known yet
        return
    low, high = (float(value) for value in torch.aminmax(image.detach()))
    if low != low:
        raise ValueError("image holds NaN. Replace it first, for example with torch.nan_to_num.")
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        raise ValueError(
            f"image must lie in [0, 1], but runs from {low:.3g} to {high:.3g}. Pass it as it was "
            "before it was normalised by mean and deviation, and divide 0-255 values by 255."
        )


def check_not_traced() -> None:
    if is_tracing() or torch.compiler.is_exporting():
        raise RuntimeError(
            "The refiner cannot be exported or traced: its curves are found outside torch. Export "
            "`segmenter.exportable()`, and pass its logits and features to `segmenter.refiner`."
        )


def check_pair(logits: Tensor, image: Tensor) -> None:
    _check_batch("logits", logits, "(B, C, H, W)")
    check_image(image)
    if len(logits) != len(image) or logits.shape[2:] != image.shape[2:]:
        raise ValueError(
            f"logits has shape {tuple(logits.shape)} and image has shape {tuple(image.shape)}: "
            "batch size, height and width must match. Resize the logits to the image first."
        )
    if logits.device != image.device:
        raise ValueError(f"logits is on {logits.device} and image on {image.device}. Move one.")
    low, high = (float(value) for value in torch.aminmax(logits.detach()))
    if low != low:
        raise ValueError(
            "logits holds NaN, so the network has probably diverged. Lower the learning rate, "
            "clip gradients, or use bfloat16 in place of float16."
        )
    if 0 <= low < 0.5 < high <= 1:
        warnings.warn(
            "Every value of logits lies in [0, 1], so they look like probabilities. Pass the "
            "network's raw output, or torch.logit(p) for one channel and p.log() for several.",
            stacklevel=2,
        )


def check_feature_count(channels: object) -> None:
    if channels is not None and (
        isinstance(channels, bool) or not isinstance(channels, Integral) or channels < 1
    ):
        raise ValueError(
            f"features must be the feature map's number of channels, not {channels!r:.40}. The map "
            "itself goes to the call: refiner(logits, image, features=feature_map)."
        )


def check_features(features: Tensor | None, channels: int | None, logits: Tensor) -> None:
    """`channels` is what the refiner was built for."""
    if features is None:
        if channels:
            raise ValueError(
                f"This refiner reads a network's feature map (B, {channels}, h, w). Pass it as "
                "features=, or run the whole model: TCSegmenter.load, or `tcrefine segment`."
            )
        return
    _check_batch("features", features, "(B, channels, h, w)")
    if features.shape[1] != channels:
        raise ValueError(
            f"features has {features.shape[1]} channels, but this refiner was built for "
            f"{channels or 'none'}. Build it with features={features.shape[1]}."
        )
    if len(features) != len(logits) or features.device != logits.device:
        raise ValueError(
            f"features holds {len(features)} images on {features.device}, and logits holds "
            f"{len(logits)} on {logits.device}. Take both from one call of the network."
        )
    if not torch.stack(torch.aminmax(features.detach())).isfinite().all():
        raise ValueError("features holds NaN or infinity, so the network has probably diverged.")

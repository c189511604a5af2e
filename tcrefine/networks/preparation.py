"""The preparation: how an image as stored becomes what a network sees.

It is chosen once, from the training set, and stored with the model. Training and inference both
obey it.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from tcrefine._types import Array, Bools, Floats
from tcrefine.io.values.intensities import image_span, stretched
from tcrefine.io.values.labels import filled
from tcrefine.io.values.limits import MAX_VOXELS, check_size
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.networks.intensities import normalise_scan, span_and_noise
from tcrefine.refiner.imaging.filters import three_channels
from tcrefine.refiner.imaging.resize import resize

INTENSITIES = ("display", "own", "fixed")
LARGEST_SIZE, MOST_CHANNELS = 4096, 1024
_CONTEXT_MM = 2.7


def check_number(name: str, value: Any, low: float, high: float, kind: type = int) -> None:
    """None passes: it means that a setting is not used."""
    is_number = isinstance(value, Real) and (kind is float or float(value).is_integer())
    if value is not None and not (is_number and low <= value <= high):
        what = "whole number" if kind is int else "number"
        raise ValueError(f"{name} must be a {what} from {low:g} to {high:g}, not {value!r:.40}.")


class Stack(NamedTuple):
    """A prepared picture or volume. A picture has one slice and no thickness."""

    values: Floats  # (H, W, slices, channels) in [0, 1]
    thickness: float | None = None  # in millimetres
    neighbours: bool = True

    def planes(self, index: int = 0, reach: float = 1.0, part: Any = np.s_[:, :]) -> Tensor:
        """A `part` of a slice (planes, h, w). A scan's one channel lies between its neighbours."""
        if self.thickness is None or self.values.shape[3] > 1 or not self.neighbours:
            planes = self.values[:, :, index][part]
        else:
            step = round(_CONTEXT_MM / (self.thickness * reach))
            chosen = np.clip([index - step, index, index + step], 0, self.values.shape[2] - 1)
            planes = np.dstack([self.values[:, :, z, 0][part] for z in chosen])
        return torch.from_numpy(np.array(np.moveaxis(planes, 2, 0), np.float32, order="C"))


def across(values: Array, axis: int, pixel: float, thickness: float) -> Array:
    """Values or labels (H, W, slices, ...), as square-pixelled slices across axis 0 or 1."""
    turned = np.moveaxis(values, axis, 2)
    shape = (len(turned), max(1, round(turned.shape[1] * thickness / pixel)))
    resized = resize_planes if values.dtype.kind == "f" else resize_labels
    return resized(turned.reshape(*turned.shape[:2], -1), shape).reshape(*shape, *turned.shape[2:])


@dataclass(frozen=True)
class Preparation:
    """The defaults are what files of formats 1 and 2, which lack most of these, mean."""

    # The channels of a file. None takes any number, and averages runs of them to make three.
    channels: int | None = None
    # Of more or fewer than three, those for the parts of a model that read colours.
    shown: tuple[int, ...] = (0, 1, 2)

    # "display" takes a picture as it is shown, and a scan by its percentiles. "own" stretches each
    # channel of each file, but for a `tail` share at either end, and to no less than `contrast`
    # times its noise. "fixed" stretches each channel's `span`, the same for every file.
    intensities: str = "display"
    tail: float = 0.002
    contrast: tuple[float, ...] = ()
    span: tuple[tuple[float, ...], ...] = ()

    # The network sees views of `size` pixels a side, or with None each image as it is. A view
    # holds `tile` pixels of the image or, with None, all of it. A scan is first resampled to
    # pixels of `spacing` millimetres.
    size: int | None = 224
    tile: int | None = None
    spacing: float | None = None
    # With no tile: the training images' height and width, and their least and greatest roughness.
    # They tell a mosaic of such images from one that has more pixels.
    usual: tuple[float, ...] = ()

    # For scans: the square to cut around one compact organ, and whether all three axes vote.
    window: int | None = None
    three_planes: bool = False
    # Whether a slice of one channel is shown between its two neighbours, as three channels.
    neighbours: bool = True
    # Scans are cut into sagittal (0), coronal (1) or axial (2) slices; None takes the thickest.
    axis: int | None = 2
    # For a network that sees in 3D: the slices of a view, whose voxels are cubes.
    depth: int | None = None

    def __post_init__(self) -> None:
        for name in ("shown", "contrast", "usual"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "span", tuple(map(tuple, self.span)))
        check_number("channels", self.channels, 1, MOST_CHANNELS)
        check_number("size", self.size, 1, LARGEST_SIZE)
        check_number("tile", self.tile, 8, 2**20)
        check_number("axis", self.axis, 0, 2)
        check_number("depth", self.depth, 1, LARGEST_SIZE)
        check_number("window", self.window, 1, 2**20)
        check_number("spacing", self.spacing, 1e-9, 1e9, float)
        if self.intensities not in INTENSITIES:
            raise ValueError(f"intensities must be one of {INTENSITIES}, not {self.intensities!r}.")
        if (
            bool(self.span) != (self.intensities == "fixed")
            or (self.depth and not (self.size and self.tile and self.spacing))
            or len(self.usual) not in (0, 4)
            or [n in range(self.planes) for n in self.shown] != [True] * 3
        ):
            raise ValueError("The preparation's settings do not fit each other.")

    @classmethod
    def of_planes(cls, count: int, **settings: Any) -> Self:
        """For a network with this many input channels. One or three take any grey or colour."""
        return cls(**settings) if count in (1, 3) else cls(count, (0, 1, 2 % count), **settings)

    @property
    def planes(self) -> int:
        """The channels that the network takes. Grey is repeated, or a scan's neighbours join it."""
        return 3 if self.channels in (None, 1) else int(self.channels or 3)

    @property
    def slice_axis(self) -> int | None:
        """`axis`, for a model that was trained on scans."""
        return self.axis if self.spacing else None

    def check_channels(self, found: int) -> None:
        if self.channels not in (None, found) and not (self.planes == 3 and found in (1, 3)):
            raise ValueError(
                f"The image has {found} channel(s), but this model was trained on {self.channels}. "
                "Give the same channels in the same order, on the last axis of an array."
            )

    def as_planes(self, images: Tensor) -> Tensor:
        """Images (B, channels, H, W) with the channels that the network takes."""
        self.check_channels(images.shape[1])
        return images if images.shape[1] == self.planes else three_channels(images)

    def colours(self, images: Tensor) -> Tensor:
        """Images (B, channels, H, W) for the parts that read colours."""
        return images if self.planes == 3 else images[:, list(self.shown)]

    def plane_shape(self, shape: tuple[int, ...], spacing: tuple[float, ...]) -> tuple[int, int]:
        """A slice's shape with square pixels: of the stored spacing, or else of its finer one."""
        wanted = self.spacing or min(spacing[:2])
        rows, columns = (max(1, round(shape[n] * spacing[n] / wanted)) for n in (0, 1))
        check_size((rows, columns, shape[2]), MAX_VOXELS)
        return rows, columns

    def resampled(self, values: Array, spacing: tuple[float, ...]) -> Floats:
        """A scan (H, W, slices, channels) on such pixels."""
        shape = self.plane_shape(values.shape, spacing)
        planes = resize_planes(values.reshape(*values.shape[:2], -1), shape)
        return planes.reshape(*shape, *values.shape[2:])

    def stack(
        self, values: Array, spacing: tuple[float, ...] | None, unknown: Bools | None = None
    ) -> Stack:
        """A picture (H, W, channels), or a volume (H, W, slices, channels) with its spacing."""
        self.check_channels(values.shape[-1])
        if self.channels == 1 and values.shape[-1] > 1:
            values = values.mean(-1, keepdims=True).astype(values.dtype)
        if values.ndim == 3 and self.depth:
            raise ValueError(
                "This model sees in 3D, and cannot take one picture. Give it a volume."
            )
        if values.ndim == 3:
            return Stack(self._scaled(values, unknown)[:, :, None])
        assert spacing is not None
        resampled = self.resampled(self._scaled(values, unknown), spacing)
        return Stack(resampled, spacing[2], self.neighbours)

    def cubic(self, stack: Stack) -> Tensor:
        """A scan as slices (D, channels, h, w) of the cubic voxels that a 3D network sees."""
        assert self.size and self.tile and self.spacing and stack.thickness  # noqa: PT018
        height, width, count, channels = stack.values.shape
        sizes = np.array([count * stack.thickness / self.spacing, height, width])
        depth, *shape = np.rint(sizes * self.size / self.tile).clip(1).astype(int).tolist()
        check_size((depth, *shape), MAX_VOXELS)
        slices = resize(torch.from_numpy(stack.values).permute(2, 3, 0, 1), shape)
        lines = resize(slices.reshape(1, 1, count, -1), (depth, slices[0].numel()))
        return lines.view(depth, channels, *shape)

    def _scaled(self, values: Array, unknown: Bools | None) -> Floats:
        if unknown is not None and unknown.all():
            return np.zeros(values.shape, np.float32)
        whole = filled(values, unknown)  # so that a gap shows no edge
        if self.intensities == "display" and values.ndim == 3:
            return stretched(whole, *image_span(values if unknown is None else values[~unknown]))
        scaled = np.empty(values.shape, np.float32)
        for n in range(values.shape[-1]):
            scaled[..., n] = self._channel(whole[..., n], unknown, n)
        return scaled

    def _channel(self, values: Array, unknown: Bools | None, number: int) -> Floats:
        if self.intensities == "display":
            return normalise_scan(values)
        if self.intensities == "fixed":
            return stretched(values, *self.span[number % len(self.span)])
        low, high, noise = span_and_noise(values, unknown, self.tail)
        # Without this floor, the noise of a channel that shows nothing would fill the range.
        least = self.contrast[number % len(self.contrast)] * noise if self.contrast else 0
        return stretched(values, low, max(high, low + least))

"""Random changes of view and of colour. All randomness comes from torch's global generator."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2
from torchvision.transforms.v2 import functional as TF

from tcrefine._types import Array, Bools, Ints
from tcrefine.refiner.imaging.resize import resize

_NARROWEST = 0.2  # of the image, for a view with no object
_ELASTIC = {5: 0.02, 11: 0.011}  # by the knots along a side, their σ as a share of it
_PHOTO_COLOURS = v2.Compose(
    [
        v2.RandomApply([v2.RandomChannelPermutation()], 0.25),
        v2.RandomGrayscale(0.12),
        v2.ColorJitter(brightness=0.25, contrast=0.3, saturation=0.4),
    ]
)


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


class Frame(NamedTuple):
    """A turned rectangle on an image, in its pixels."""

    centre: tuple[float, float]  # (row, column)
    extent: tuple[int, int]
    degrees: float
    mirrored: bool

    def reach(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """The rows and columns to cut out around it. Beyond the image, they are mirrored."""
        turn = math.radians(self.degrees)
        cos, sin, lines = abs(math.cos(turn)), abs(math.sin(turn)), []
        for axis, (own, other) in enumerate((self.extent, self.extent[::-1])):
            count = own + 2 * max(math.ceil((own * cos + other * sin - own) / 2), 0)
            at = (np.arange(count) + round(self.centre[axis] - count / 2)) % (2 * shape[axis])
            lines.append(np.minimum(at, 2 * shape[axis] - 1 - at))
        return lines[0], lines[1]

    def view(self, cut: Tensor, size: int) -> Tensor:
        """What lies in it as a square, from the planes (N, rows, columns) of its `reach`."""
        if self.degrees:
            cut = TF.rotate(cut, self.degrees, InterpolationMode.BILINEAR)
        square = resize(TF.center_crop(cut, list(self.extent))[None], (size, size))[0]
        return TF.horizontal_flip(square) if self.mirrored else square


def frame(
    centre: tuple[float, float],
    extent: tuple[float, float],
    *,
    zoom: float,
    turn: float,
    mirror: bool,
) -> Frame:
    """About that rectangle: up to `zoom` times larger or smaller, and turned by up to `turn`°."""
    scale, stretch = log_uniform(1 / zoom, zoom), log_uniform(0.9, 1.1)
    rows, columns = round(extent[0] * scale * stretch), round(extent[1] * scale / stretch)
    degrees = uniform(-turn, turn)
    if chance(0.25):  # a turn blurs a little, as no image in use is
        degrees = 90 * round(degrees / 90)
    return Frame(centre, (max(rows, 1), max(columns, 1)), degrees, mirror and chance(0.5))


def deformed(planes: Tensor) -> Tensor:
    """(N, H, W) under a smooth elastic deformation, at two scales and of a random strength."""
    shape, strength = planes.shape[1:], uniform(0, 1.4)
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, *shape], align_corners=False)
    for knots, sigma in _ELASTIC.items():
        shifts = torch.randn(1, 2, knots, knots) * 2 * sigma * strength
        grid += F.interpolate(shifts, shape, mode="bicubic", align_corners=True).movedim(1, -1)
    return F.grid_sample(planes[None], grid, padding_mode="reflection", align_corners=False)[0]


def frame_beside(objects: Bools, *, mirror: bool) -> Frame | None:
    """Most of a strip that lies above, below or beside all the `objects`, if one is wide enough."""
    shape, strips = np.array(objects.shape), []
    for axis in (0, 1) if objects.any() else ():
        lines = np.flatnonzero(objects.any(1 - axis))
        for ends in ((0, lines[0]), (lines[-1] + 1, shape[axis])):
            if ends[1] - ends[0] >= _NARROWEST * shape[axis]:
                strips.append(np.where(np.arange(2)[:, None] == axis, ends, np.c_[[0, 0], shape]))
    if not strips:
        return None
    low, high = strips[int(torch.randint(len(strips), ()))].T
    extent = np.ceil((high - low) * (1 - 0.5 * torch.rand(2).square().numpy())).astype(int)
    centre = low + extent / 2 + (high - low - extent) * torch.rand(2).numpy()
    return Frame(
        (centre[0], centre[1]), (int(extent[0]), int(extent[1])), 0, mirror and chance(0.5)
    )


def pixel_of(objects: Bools) -> Array:
    """The indices of a random one. There must be some."""
    inside = np.flatnonzero(objects)
    return np.array(np.unravel_index(inside[int(torch.randint(len(inside), ()))], objects.shape))


def moved_onto(frame: Frame, objects: Bools) -> Frame:
    """The same frame around a random pixel of the `objects`, if any, and within the image."""
    if not objects.any():
        return frame
    half = np.divide(frame.extent, 2)
    row, column = pixel_of(objects).clip(half, objects.shape - half)
    return frame._replace(centre=(row, column))


def recolour_photo(image: Tensor) -> Tensor:
    """Change the colours of a photo (3, H, W); some come out grey."""
    return _PHOTO_COLOURS(image).clamp(0, 1)


def _gamma(image: Tensor, most: float) -> Tensor:
    return TF.adjust_gamma(image.clamp_min(0), log_uniform(1 / most, most))


def relight(image: Tensor) -> Tensor:
    """Change the gamma, gain and tint of an image (N, H, W), whose hues may carry its meaning."""
    tint = 0.95 + 0.1 * torch.rand(len(image), 1, 1)
    return (_gamma(image, 1.5) * uniform(0.8, 1.2) * tint).clamp(0, 1)


def add_noise(image: Tensor) -> Tensor:
    return TF.gaussian_noise(image, sigma=uniform(0, 0.03))


def recolour_scan(image: Tensor) -> Tensor:
    """Change the gain, gamma, coil shading and noise of slices (N, H, W)."""
    shading = TF.resize(
        0.12 * torch.randn(1, 3, 3), list(image.shape[1:]), InterpolationMode.BICUBIC
    )
    return add_noise(_gamma(image, 1.4) * log_uniform(0.75, 1.3) * shading.exp())

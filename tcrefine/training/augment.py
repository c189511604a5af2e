"""Random changes of view and of colour. All randomness comes from torch's global generator."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms.v2 import functional as TF


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def _view(
    shape: torch.Size,
    size: int,
    centre: tuple[float, float],
    extent: tuple[float, float],
    angle: float,
) -> Tensor:
    """A sampling grid (1, size, size, 2) over a turned rectangle, given as (x, y) in pixels."""
    cos, sin = math.cos(angle), math.sin(angle)
    height, width = shape
    affine = [
        [cos * extent[0] / width, -sin * extent[1] / width, 2 * centre[0] / width - 1],
        [sin * extent[0] / height, cos * extent[1] / height, 2 * centre[1] / height - 1],
    ]
    return F.affine_grid(torch.tensor([affine]).float(), [1, 1, size, size], align_corners=False)


def photo_view(shape: torch.Size, size: int) -> Tensor:
    """Most of a photo, squeezed into a square as the backbone will see it; half are mirrored."""
    height, width = shape
    zoom, stretch = log_uniform(0.7, 1.15), log_uniform(0.87, 1.15)
    slack = abs(1 - zoom) / 2 + 0.04
    centre = (width * uniform(0.5 - slack, 0.5 + slack), height * uniform(0.5 - slack, 0.5 + slack))
    mirror = -1 if chance(0.5) else 1
    extent = (mirror * width * zoom * stretch, height * zoom / stretch)
    return _view(shape, size, centre, extent, uniform(-0.35, 0.35) if chance(0.5) else 0.0)


def loose_view(shape: torch.Size, size: int) -> Tensor:
    """Like `photo_view`, but farther turned, zoomed and moved, as a few labels need."""
    height, width = shape
    zoom, stretch = log_uniform(0.74, 1.35), log_uniform(0.9, 1.1)
    centre = (width * uniform(0.42, 0.58), height * uniform(0.42, 0.58))
    extent = ((-1 if chance(0.5) else 1) * width * zoom * stretch, height * zoom / stretch)
    return _view(shape, size, centre, extent, uniform(-0.5, 0.5))


def scan_view(shape: torch.Size, size: int, organ: tuple[float, float]) -> Tensor:
    """A window on a slice at about its own scale: around the organ, or now and then anywhere."""
    height, width = shape
    if chance(0.2):
        centre = (width * uniform(0.1, 0.9), height * uniform(0.1, 0.9))
    else:
        centre = (organ[0] + size * uniform(-0.15, 0.15), organ[1] + size * uniform(-0.15, 0.15))
    side, stretch = size * log_uniform(0.8, 1.25), log_uniform(0.9, 1.1)
    grid = _view(shape, size, centre, (side * stretch, side / stretch), uniform(-0.35, 0.35))
    bend = F.interpolate(0.02 * torch.randn(1, 2, 5, 5), (size, size), mode="bicubic")
    return grid + bend.permute(0, 2, 3, 1)


def resample(planes: Tensor, view: Tensor, *, mirror_border: bool) -> Tensor:
    """Sample planes (N, H, W) on a view."""
    padding = "reflection" if mirror_border else "zeros"
    return F.grid_sample(planes[None], view, padding_mode=padding, align_corners=False)[0]


def recolour_photo(image: Tensor) -> Tensor:
    """Change the colours of a photo (3, H, W); some come out grey."""
    if chance(0.25):
        image = image[torch.randperm(3)]
    image = TF.adjust_saturation(image, 0.0 if chance(0.12) else log_uniform(0.6, 1.4))
    image = TF.adjust_contrast(image, log_uniform(0.7, 1.3))
    gain = log_uniform(0.75, 1.25) * (1 + 0.04 * torch.randn(3, 1, 1) * chance(0.5))
    return (image * gain).clamp(0, 1)


def relight(image: Tensor) -> Tensor:
    """Change the gamma, gain and tint of an image (3, H, W), whose hues may carry its meaning."""
    gain = uniform(0.8, 1.2) * (0.95 + 0.1 * torch.rand(3, 1, 1))
    return (image.clamp_min(0) ** log_uniform(0.67, 1.5) * gain).clamp(0, 1)


def recolour_scan(image: Tensor) -> Tensor:
    """Change the gain, gamma, coil shading and noise of slices (3, H, W)."""
    shading = F.interpolate(0.12 * torch.randn(1, 1, 3, 3), image.shape[1:], mode="bicubic")[0]
    image = image.clamp_min(0) ** log_uniform(0.7, 1.4) * log_uniform(0.75, 1.3) * shading.exp()
    return (image + uniform(0, 0.03) * torch.randn_like(image)).clamp(0, 1)

"""Small filters on planes (B, C, H, W)."""

import torch
import torch.nn.functional as F
from torch import Tensor


def three_channels(image: Tensor) -> Tensor:
    """Repeat a grey image, or average runs of channels, to make (B, 3, H, W)."""
    channels = image.shape[1]
    if channels <= 3:
        return image if channels == 3 else image[:, [0, channels - 1, channels - 1]]
    return torch.stack([run.mean(1) for run in image.tensor_split(3, dim=1)], dim=1)


def blur(planes: Tensor) -> Tensor:
    """A binomial blur of σ = 1 over (B, 1, H, W)."""
    planes = F.pad(planes, (2, 2, 2, 2), mode="replicate")
    for _ in range(4):
        planes = planes[..., 1:] + planes[..., :-1]
        planes = planes[..., 1:, :] + planes[..., :-1, :]
    return planes / 256


def box_blur(planes: Tensor, radius: int) -> Tensor:
    """The mean over a square, with zeros beyond the border."""
    channels, side = planes.shape[1], 2 * radius + 1
    taps = planes.new_full((channels, 1, side, 1), 1 / side)
    planes = F.conv2d(planes, taps, padding=(radius, 0), groups=channels)
    return F.conv2d(planes, taps.transpose(2, 3), padding=(0, radius), groups=channels)


def dilated(pixels: Tensor, radius: int) -> Tensor:
    """Dilate masks by a square, far faster than pooling does."""
    pixels = F.pad(pixels, (radius,) * 4)
    for _ in range(2 * radius):
        pixels = pixels[..., 1:] | pixels[..., :-1]
        pixels = pixels[..., 1:, :] | pixels[..., :-1, :]
    return pixels


def thin_parts(mask: Tensor) -> Tensor:
    """The pixels of masks (..., H, W) that lie in no 5 x 5 square of their own side."""
    *batch, height, width = mask.shape
    # Two buffers take turns: on a large image, fresh memory costs more than the logic.
    spread, spare = mask.new_zeros(2, 2, *batch, height + 8, width + 8, dtype=torch.uint8)
    spread[0, ..., 4:-4, 4:-4], spread[1, ..., 4:-4, 4:-4] = mask, ~mask
    for combine in (torch.bitwise_and, torch.bitwise_or):
        for step in (1, 1, 2):
            combine(spread[..., step:, :], spread[..., :-step, :], out=spare[..., :-step, :])
            combine(spare[..., step:], spare[..., :-step], out=spread[..., :-step])
    return (spread[0, ..., :height, :width] | spread[1, ..., :height, :width]) == 0


def at_corners(planes: Tensor) -> Tensor:
    """The mean of the four pixels at each corner: (B, C, H + 1, W + 1)."""
    planes = F.pad(planes, (1, 1, 1, 1), mode="replicate")
    rows = planes[..., 1:, :] + planes[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]).mul_(0.25)

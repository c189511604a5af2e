"""Colour evidence: does a pixel look more like the mask's inside, or like its outside?"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_BINS = (16, 11, 11)  # luma, and two opponent colours
_COLOURS = _BINS[0] * _BINS[1] * _BINS[2]
_CELLS = 6  # along each side of the image
_OPPONENTS = ((0.3, 0.5, 0.2), (1.0, -1.0, 0.0), (0.5, 0.5, -1.0))


def three_channels(image: Tensor) -> Tensor:
    """Repeat a grey image, or average runs of channels, to make (B, 3, H, W)."""
    channels = image.shape[1]
    if channels <= 3:
        return image if channels == 3 else image[:, [0, channels - 1, channels - 1]]
    return torch.stack([run.mean(1) for run in image.tensor_split(3, dim=1)], dim=1)


def opponent_colours(image: Tensor) -> Tensor:
    """Luma and two chromas, each in [-1, 1]. Weak chroma is stretched, since most is weak."""
    mixed = (image.new_tensor(_OPPONENTS) @ image.flatten(2)).view(image.shape)
    luma, chroma = mixed[:, :1], mixed[:, 1:]
    return torch.cat([2 * luma - 1, 1.4 * chroma / (0.4 + chroma.abs())], dim=1)


def colour_bins(colours: Tensor) -> Tensor:
    """The histogram bin (B, H * W) of each pixel of `opponent_colours`."""
    half = colours.new_tensor(_BINS)[:, None] / 2
    steps = torch.addcmul(half, colours.detach().flatten(2).clamp(-0.999, 0.999), half).floor_()
    return ((steps[:, 0] * _BINS[1] + steps[:, 1]) * _BINS[2] + steps[:, 2]).long()


class Places(NamedTuple):
    """Where pixels fall in a grid of colour histograms, one for each cell of the image."""

    bins: Tensor  # (B, P)
    own: Tensor  # (B, P), in the pixel's own cell
    around: Tensor  # (B, 4 P), in the four nearest cells
    shares: Tensor  # (4, P), their bilinear weights


def place_pixels(colours: Tensor) -> Places:
    def along(count: int) -> tuple[Tensor, Tensor, Tensor]:
        at = (torch.arange(count, device=colours.device) + 0.5) * (_CELLS / count)
        between = (at - 0.5).clamp(0, _CELLS - 1.001)
        first, share = between.long(), between.frac().to(colours.dtype)
        return at.long(), torch.stack([first, first + 1]), torch.stack([1 - share, share])

    (row, rows, down), (column, columns, across) = map(along, colours.shape[-2:])
    own = (row[:, None] * _CELLS + column).flatten() * _COLOURS
    around = rows[:, None, :, None] * (_CELLS * _COLOURS) + columns[None, :, None, :] * _COLOURS
    shares = down[:, None, :, None] * across[None, :, None, :]
    bins = colour_bins(colours)
    return Places(
        bins, own + bins, (around.view(4, -1) + bins[:, None]).flatten(1), shares.view(4, -1)
    )


def _gaussian(count: int, log_width: Tensor) -> Tensor:
    steps = torch.arange(count, device=log_width.device)
    # The floor keeps denormal numbers, which are very slow, out of the products.
    return (-0.5 * ((steps[:, None] - steps) / log_width.exp()) ** 2).clamp_min(-14).exp()


class ColourEvidence(nn.Module):
    """Log ratios of foreground to background among pixels of like colour."""

    def __init__(self) -> None:
        super().__init__()
        # The widths of "like" along the three colour axes, in bins, and of "near", in cells.
        self.log_widths = nn.Parameter(torch.tensor([0.7, 0.5, 0.5, 0.8]).log())

    def forward(self, probability: Tensor, places: Places) -> tuple[Tensor, Tensor]:
        """For a mask (B, 1, H, W): the ratio of masses nearby, as a map of the same shape, and the
        ratio of likelihoods over the whole image, as a table (B, bins)."""
        batch, inside = len(probability), probability.flatten(1)
        grid = inside.new_zeros(batch, 2, _CELLS**2 * _COLOURS)
        mass = torch.stack([inside, 1 - inside], dim=1) / inside.shape[1]
        grid = grid.scatter_add(2, places.own[:, None].expand(-1, 2, -1), mass)

        widths = self.log_widths.to(inside.dtype)
        chroma = torch.kron(_gaussian(_BINS[1], widths[1]), _gaussian(_BINS[2], widths[2]))
        grid = _gaussian(_BINS[0], widths[0]) @ (grid.view(-1, _BINS[0], len(chroma)) @ chroma)
        grid = grid.view(batch, 2, _CELLS**2, _COLOURS)

        near = _gaussian(_CELLS, widths[3])
        nearby = (torch.kron(near, near) @ grid + 3e-5).log()
        ratio = (nearby[:, 0] - nearby[:, 1]).flatten(1).gather(1, places.around)
        ratio = (ratio.view(batch, 4, -1) * places.shares).sum(1)
        whole = (grid.sum(2) / (mass.sum(2, keepdim=True) + 1e-5) + 3e-4).log()
        return ratio.view(probability.shape), whole[:, 0] - whole[:, 1]


def box_blur(planes: Tensor, radius: int) -> Tensor:
    """The mean over a square, with zeros beyond the border."""
    channels, side = planes.shape[1], 2 * radius + 1
    taps = planes.new_full((channels, 1, side, 1), 1 / side)
    planes = F.conv2d(planes, taps, padding=(radius, 0), groups=channels)
    return F.conv2d(planes, taps.transpose(2, 3), padding=(0, radius), groups=channels)


def local_contrast(probability: Tensor, colours: Tensor) -> Tensor:
    """A linear classifier (B, 4, h, w) of colours, to apply at any resolution.

    It gives +1 for the mean colour of the foreground nearby, and -1 for the background's.
    """
    planes = torch.cat([colours, torch.ones_like(probability)], dim=1)
    sums = box_blur(torch.cat([planes * probability**2, planes * (1 - probability) ** 2], 1), 3)
    overall = sums[:, :3] + sums[:, 4:7]
    overall = overall / (sums[:, 3:4] + sums[:, 7:])
    inside, outside = ((s[:, :3] + 0.005 * overall) / (s[:, 3:] + 0.005) for s in sums.split(4, 1))
    axis = inside - outside
    slope = 2 * axis / (axis.square().sum(1, keepdim=True) + 0.01)
    return torch.cat([slope, -(slope * (inside + outside) / 2).sum(1, keepdim=True)], dim=1)

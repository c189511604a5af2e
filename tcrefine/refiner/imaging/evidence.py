"""Colour evidence: does a pixel look more like the mask's inside, or like its outside?"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tcrefine.refiner.imaging.filters import box_blur

_BINS = (16, 11, 11)  # luma, and two opponent colours
_COLOURS = _BINS[0] * _BINS[1] * _BINS[2]
_CELLS = 6  # along each side of the image


def opponent_colours(image: Tensor) -> Tensor:
    """Luma and two chromas, each in [-1, 1]. Weak chroma is stretched, since most is weak."""
    red, green, blue = image.unbind(1)
    luma = (red * 0.6).add_(green).add_(blue, alpha=0.4).sub_(1)
    chromas = (red - green, red.lerp(green, 0.5).sub_(blue))
    return torch.stack([luma, *(c / (c.abs() + 0.4).div_(1.4) for c in chromas)], dim=1)


def colour_bins(colours: Tensor) -> Tensor:
    """The histogram bin of each pixel of `opponent_colours`, flat. Each image has its own bins."""
    luma, first, second = (
        plane.clamp(-0.999, 0.999).add_(1).mul_(count / 2).floor_()
        for plane, count in zip(colours.detach().flatten(2).unbind(1), _BINS, strict=True)
    )
    bins = second.add_(first.add_(luma, alpha=_BINS[1]), alpha=_BINS[2]).long()
    return bins.add_(_COLOURS * torch.arange(len(bins), device=bins.device)[:, None]).view(-1)


def halved(planes: Tensor) -> Tensor:
    """`F.avg_pool2d(planes, 2)` for even sizes, in a quarter of its time."""
    rows = planes[..., 0::2, :] + planes[..., 1::2, :]
    return (rows[..., 0::2] + rows[..., 1::2]).mul_(0.25)


def likelihood_ratios(masks: Tensor, bins: Tensor) -> Tensor:
    """For each bin, the log of its share of a mask (N, 1, H, W) over its share of the rest."""
    index = 2 * bins + masks.reshape(-1)
    counts = index.new_zeros(2 * _COLOURS * len(masks))
    counts = (
        counts.scatter_add_(0, index, index.new_ones(()).expand_as(index))
        .view(-1, _COLOURS, 2)
        .float()
    )
    shares = (counts / counts.sum(1, keepdim=True).clamp_min(1) + 3e-4).log()
    return (shares[..., 1] - shares[..., 0]).view(-1)


class Places(NamedTuple):
    """Where a batch's pixels fall in a grid of histograms: images by cells by colours in use."""

    bins: Tensor  # (P,), from `colour_bins`
    used: Tensor  # the colours that may occur
    own: Tensor  # (P,), in the grid, at the pixel's own cell
    corner: Tensor  # (P,), likewise, at the top left of the four nearest cells
    down: Tensor  # (H, 1), the bilinear weight of the cells below that one
    across: Tensor  # (W,), and of those to its right


def place_pixels(colours: Tensor) -> Places:
    def along(count: int) -> tuple[Tensor, Tensor, Tensor]:
        at = (torch.arange(count, device=colours.device).float() + 0.5) * (_CELLS / count)
        between = (at - 0.5).clamp(0, _CELLS - 1.001)
        return at.long(), between.long(), between.frac().to(colours.dtype)

    (row, top, down), (column, left, across) = map(along, colours.shape[-2:])
    bins, count = colour_bins(colours), len(colours)
    used = ranks = torch.arange(_COLOURS, device=bins.device)
    if bins.is_cpu:  # most photos use a tenth of the colours, but an accelerator would wait to ask
        present = torch.bincount(bins, minlength=count * _COLOURS).view(count, -1).any(0)
        used, ranks = used[present], present.cumsum(0) - 1
    starts = torch.arange(count, device=bins.device)[:, None] * (_CELLS**2 * len(used))
    rank = (ranks + starts).view(-1).index_select(0, bins).view(count, len(row), -1)
    own, corner = (
        (rank + x * len(used)).add_(y[:, None] * (_CELLS * len(used))).view(-1)
        for y, x in ((row, column), (top, left))
    )
    return Places(bins, used, own, corner, down[:, None], across)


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
        """For masks (N, 1, H, W): the ratio of masses nearby, as a map of the same shape, and the
        ratio of likelihoods over the whole image, for each bin."""
        inside, used, count = probability.reshape(-1), places.used, len(probability)
        mass = torch.stack([inside, 1 - inside]) / (len(inside) // count)
        grid = mass.new_zeros(2, count * _CELLS**2 * len(used))
        grid = grid.scatter_add_(1, places.own.expand(2, -1), mass).view(2 * count, _CELLS**2, -1)
        widths = self.log_widths.to(mass.dtype)
        luma, first, second, near = map(_gaussian, (*_BINS, _CELLS), widths)

        # The kernel between each used colour and all others.
        chroma, (level, hue) = (
            torch.kron(first, second),
            (used // (_COLOURS // _BINS[0]), used % (_COLOURS // _BINS[0])),
        )
        luma, chroma = luma.index_select(0, level), chroma.index_select(0, hue)
        like = luma.index_select(1, level) * chroma.index_select(1, hue)
        nearby = (torch.kron(near, near) @ (grid @ like) + 3e-5).log().view(2, -1)
        ratios = nearby[0] - nearby[1]
        a, b, c, d = (
            ratios[cell * len(used) :].index_select(0, places.corner).view_as(probability)
            for cell in (0, 1, _CELLS, _CELLS + 1)
        )
        ratio = a.lerp(b, places.across).lerp(c.lerp(d, places.across), places.down)

        totals = grid.sum(1)
        shares = totals / (totals.sum(1, keepdim=True) + 1e-5)
        whole = ((shares[:, None] * luma.T) @ chroma + 3e-4).log().view(2, -1)
        return ratio, whole[0] - whole[1]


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

"""Generated test images, each with its true answer."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from tcrefine import follow
from tcrefine._types import Bools, Floats
from tcrefine.functional import closed_geodesic
from tcrefine.solver import MinimalPath


class Figure(NamedTuple):
    image: Floats
    mask: Bools
    line: Floats  # the centre line (N, 2)
    skeleton: Bools


def around_line(
    line: Floats, shape: tuple[int, int], radius: float, noise: float, seed: int = 0
) -> Figure:
    """A bright tube in Gaussian noise."""
    distance = KDTree(line).query(np.indices(shape)[::-1].transpose(1, 2, 0))[0]
    clean = 0.3 + 0.4 * ndimage.gaussian_filter(np.clip(radius + 0.5 - distance, 0, 1), 0.5)
    image = np.clip(clean + np.random.default_rng(seed).normal(0, noise, shape), 0, 1)
    return Figure(image, distance <= radius, line, distance <= 0.75)


def hairpin() -> Figure:
    """A thin tube that runs out and back, with its ends 24 pixels apart."""
    x, turn = np.linspace(15, 240, 600), np.linspace(-np.pi / 2, np.pi / 2, 100)
    bend = np.stack([240 + 12 * np.cos(turn), 30 + 12 * np.sin(turn)], 1)
    out, back = np.stack([x, 0 * x + 18], 1), np.stack([x[::-1], 0 * x + 42], 1)
    return around_line(np.concatenate([out, bend, back]), (60, 270), 2, 0.06)


def spiral() -> Figure:
    angle = np.linspace(0.6, 3.6 * np.pi, 2000)
    radius = 8 + 5.5 * angle
    return around_line(
        90 + radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1), (180, 180), 7, 0.15
    )


def horseshoe() -> Figure:
    """A deeply concave shape, with a narrow mouth."""
    angle = np.linspace(0.5, 2 * np.pi - 0.5, 1000)
    line = 90 + np.stack([62 * np.cos(angle), 40 * np.sin(angle)], 1)
    return around_line(line, (180, 180), 13, 0.15)


def followed(figure: Figure, alignment: float | None) -> MinimalPath:
    """The path from one end of a tube to the other, guided by its own centre line."""
    options = {"model": "elastica", "turning_radius": 1, "orientations": 24}
    line = figure.line
    return follow(figure.image, line[0], line[-1], guide=line, alignment=alignment, **options)


def outlined(figure: Figure, alignment: float | None) -> Bools:
    """The shortest closed curve round the skeleton under the image's edges alone, filled in."""
    dy, dx = np.gradient(ndimage.gaussian_filter(figure.image, 1.5))
    angles = np.arange(32) * np.pi / 16
    edges = np.abs(dy[..., None] * np.cos(angles) - dx[..., None] * np.sin(angles))
    cost, mask = torch.from_numpy(np.exp(-5 * edges / edges.max())), torch.from_numpy(figure.mask)
    landmarks = figure.line[:: len(figure.line) // 100]
    options = {"band_width": 40, "relax_alignment": False, "landmarks": landmarks}
    return closed_geodesic(cost, mask, alignment=alignment, **options)[0].numpy() > 0.5

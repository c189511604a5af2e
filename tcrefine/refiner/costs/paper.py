"""The paper's cost: ψ = exp(α (-e + μ ⟨ω, n⟩ / max |⟨ω, n⟩|)), from the image and a mask."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from tcrefine._types import Bools, Floats
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.nodes import Nodes, around, at_states, beyond_image, structure_tensor

COLOUR_MODELS = ("mixture", "histogram")
_ALPHA, _MU = 6.0, 2 / 3
_LARGEST_MISFIT = 5.0
_KERNEL_RADIUS = 24
_BINS, _GAUSSIANS, _FITTED_PIXELS = 12, 3, 2000


def _mixture_surprise(samples: Floats, colours: Floats) -> Floats:
    from sklearn.mixture import GaussianMixture

    mixture = GaussianMixture(_GAUSSIANS, reg_covar=1e-4, init_params="k-means++", random_state=0)
    with warnings.catch_warnings(action="ignore"):  # flat regions have fewer than three colours
        mixture.fit(samples[np.linspace(0, len(samples) - 1, _FITTED_PIXELS).astype(int)])
    return np.asarray(-mixture.score_samples(colours))


def _histogram_surprise(samples: Floats, colours: Floats) -> Floats:
    def bins(values: Floats) -> tuple[np.ndarray, ...]:
        return tuple(np.clip(values[:, :3] * _BINS, 0, _BINS - 1).astype(int).T)

    counts = np.zeros((_BINS,) * len(bins(samples)))
    np.add.at(counts, bins(samples), 1 / len(samples))
    return np.asarray(-np.log(scipy.ndimage.gaussian_filter(counts, 0.5)[bins(colours)] + 1e-6))


def colour_misfit(image: Floats, mask: Bools, where: Bools, colour_model: str) -> Floats:
    """(ρ₁ - ρ₂) on `where`, and 0 elsewhere: negative if a colour is likelier inside the mask."""
    misfit = np.zeros(mask.shape)
    if mask.any() and not mask.all() and where.any():
        colours = ((image - image.min()) / max(np.ptp(image), 1e-12)).astype(np.float64)
        surprise = _mixture_surprise if colour_model == "mixture" else _histogram_surprise
        inside, outside = (surprise(colours[side], colours[where]) for side in (mask, ~mask))
        misfit[where] = np.clip(inside - outside, -_LARGEST_MISFIT, _LARGEST_MISFIT)
    return misfit


def field_with_curl(curl: Floats) -> Floats:
    """The smallest field ω (2, H, W) with that curl. Its circulation is the curl enclosed."""
    y, x = np.mgrid[-_KERNEL_RADIUS : _KERNEL_RADIUS + 1, -_KERNEL_RADIUS : _KERNEL_RADIUS + 1]
    squared = x**2 + y**2
    weight = (squared <= _KERNEL_RADIUS**2) / (2 * np.pi * np.maximum(squared, 1))
    return np.stack([scipy.signal.fftconvolve(curl, k * weight, mode="same") for k in (-y, x)])


def region_term(field: Tensor, nodes: Nodes) -> Tensor:
    """⟨ω, n⟩ per state, over its largest magnitude."""
    along = at_states((around(field, nodes, 2).mean(1) * nodes.sign).T, nodes, [1, 2])
    return along / along.abs().max().clamp_min(1e-9)


def paper_cost(image: Tensor, mask: Bools, nodes: Nodes, colour_model: str) -> Tensor:
    """The cost per state, for an image (channels, H, W)."""
    # The paper's "+ I" is one grey level in 255, squared.
    level = (image.max() - image.min()).clamp_min(1e-6) / 255
    tensor = structure_tensor(image, nodes)
    inside = around(image.new_tensor(mask)[None], nodes, 2)[0].mean(0) > 0.5
    border = torch.stack([tensor[:, 0].max(), *tensor.new_zeros(2)])
    tensor = torch.where((beyond_image(nodes, image.shape) * inside)[:, None] > 0, border, tensor)
    edges = (at_states(tensor, nodes, [0, 3, 4]).clamp_min(0) + level**2).sqrt()

    band = np.zeros_like(mask)
    band[nodes.y.clamp(0, len(mask) - 1).cpu(), nodes.x.clamp(0, mask.shape[1] - 1).cpu()] = True
    misfit = colour_misfit(image.detach().permute(1, 2, 0).cpu().numpy(), mask, band, colour_model)
    region = region_term(image.new_tensor(field_with_curl(misfit)), nodes)
    # The paper prints +e, which is highest on edges; its text wants a valley there.
    return (_ALPHA * (_MU * region - edges / edges.max())).exp()


class PaperScore(NamedTuple):
    """The paper's cost as a `Score`. It never reads the logits."""

    colour_model: str

    def cost(self, scene: Scene, mask: Bools, nodes: Nodes) -> Tensor:
        return paper_cost(scene.image, mask, nodes, self.colour_model)

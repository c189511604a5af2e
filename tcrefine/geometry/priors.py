"""The tangent prior (the paper's q), its hard constraint, and the curvature prior (its ς)."""

from functools import lru_cache

import numpy as np
import scipy

from tcrefine._compile import kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.solver.riemannian import riemannian_distance

DISTANCES = ("euclidean", "image", "mask")
_EDGE_GAIN = 100.0  # γ
_SPEED_OUTSIDE = 0.1
_TAPS = (0.135, 0.365, 0.365, 0.135)  # a Gaussian of σ ≈ 1 around a pixel's corner


def image_tensor(image: Floats) -> Floats:
    """M = (I + γ JJᵀ / max tr JJᵀ)⁻¹ for an image (H, W, channels): edges are slow to cross."""
    jacobian = np.stack(
        [
            scipy.ndimage.gaussian_filter(image, (1.5, 1.5, 0), order=o)
            for o in ((0, 1, 0), (1, 0, 0))
        ],
        2,
    ).astype(np.float64)
    structure = jacobian @ jacobian.swapaxes(2, 3)
    largest = max(np.trace(structure, axis1=2, axis2=3).max(), 1e-12)
    return np.linalg.inv(np.eye(2) + _EDGE_GAIN * structure / largest)


def mask_tensor(region: Bools) -> Floats:
    """M = s² I, slow outside the region, so that distance follows the object round its bends."""
    return np.where(region, 1.0, _SPEED_OUTSIDE**2)[..., None, None] * np.eye(2)


def riemannian_flow(seeds: Bools, tensor: Floats) -> Floats:
    """Unit vectors (2, H, W) along M ∇D, for the Riemannian distance D from the seeds."""
    dy, dx = np.gradient(riemannian_distance(seeds, tensor))
    flow = np.einsum("yxij,jyx->iyx", tensor, np.stack([dx, dy]))
    return np.ascontiguousarray(flow / np.maximum(np.hypot(*flow), 1e-12))


@kernel
def directions_at(field: np.ndarray, nodes: Ints) -> Floats:
    """Smooth a field of vectors (2, H, W) at pixel corners (N, 2), and normalise it."""
    found, (_, height, width) = np.zeros((len(nodes), 2)), field.shape
    for n in range(len(nodes)):
        dx, dy, left = 0.0, 0.0, nodes[n, 0] - 2
        a, b = np.uintp(max(left, 0)), np.uintp(max(left + 1, 0))
        c, d = np.uintp(min(left + 2, width - 1)), np.uintp(min(left + 3, width - 1))
        for i in range(4):
            y = np.uintp(min(max(nodes[n, 1] + i - 2, 0), height - 1))
            ends, middle = _TAPS[i] * _TAPS[0], _TAPS[i] * _TAPS[1]
            dx += ends * (field[0, y, a] + field[0, y, d])
            dx += middle * (field[0, y, b] + field[0, y, c])
            dy += ends * (field[1, y, a] + field[1, y, d])
            dy += middle * (field[1, y, b] + field[1, y, c])
        length = np.sqrt(dx * dx + dy * dy)
        if length > 1e-9:
            found[n, 0], found[n, 1] = dx / length, dy / length
    return found


@kernel
def quarter_turn(vectors: Floats) -> Floats:
    """Turn vectors (N, 2) by +π/2: an outward normal becomes a positive contour's tangent."""
    turned = np.empty((len(vectors), 2))
    for n in range(len(vectors)):
        turned[n, 0], turned[n, 1] = -vectors[n, 1], vectors[n, 0]
    return turned


@kernel
def relaxed(alignment: Floats, tangent_prior: Floats, own_tangent: Floats) -> Floats:
    """Lower ρ until the mask's own tangent ± 30° is admissible; else many masks have no curve."""
    lowered = np.empty(len(alignment))
    for n in range(len(alignment)):
        cos = tangent_prior[n, 0] * own_tangent[n, 0] + tangent_prior[n, 1] * own_tangent[n, 1]
        widened = 0.75**0.5 * cos - 0.5 * np.sqrt(max(1 - cos * cos, 0.0))
        lowered[n] = min(alignment[n], -1.0 if cos < -(0.75**0.5) else widened)
    return lowered


@lru_cache
def unit_vectors(orientations: int) -> Floats:
    """n(θ) for each orientation: (2, K)."""
    angles = np.arange(orientations) * (2 * np.pi / orientations)
    return np.stack([np.cos(angles), np.sin(angles)])


@kernel
def admissible_states(tangent_prior: Floats, alignment: Floats, units: Floats) -> Bools:
    """⟨n(θ), q⟩ ≥ ρ, as (N, K). A node whose prior is the zero vector is unconstrained."""
    allowed = np.empty((len(alignment), units.shape[1]), np.bool_)
    for n in range(len(alignment)):
        qx, qy = tangent_prior[n, 0], tangent_prior[n, 1]
        least = alignment[n] - 1e-9 if qx != 0 or qy != 0 else -1.0
        for k in range(units.shape[1]):
            allowed[n, k] = qx * units[0, k] + qy * units[1, k] >= least
    return allowed


def outline_curvature(region: Bools, corners: Ints) -> Floats:
    """κ = dθ/ds of the smoothed outline at corners (N, 2), in steps that need few stencils."""
    dy, dx = np.gradient(scipy.ndimage.gaussian_filter(region.astype(float), 3, mode="nearest"))
    length = np.maximum(np.hypot(dx, dy), 1e-9)
    curvature = -np.gradient(dx / length, axis=1) - np.gradient(dy / length, axis=0)
    sampled = scipy.ndimage.map_coordinates(
        scipy.ndimage.gaussian_filter(curvature, 1), corners.T[::-1] - 0.5, order=1
    )
    return np.asarray(np.round(np.clip(sampled, -0.2, 0.2) * 100) / 100)

"""Shapes and images that tests draw for themselves."""

import numpy as np
import torch
from scipy import ndimage
from skimage.measure import points_in_poly

MODELS = ("rsf", "dubins", "elastica")
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "num_sanity_val_steps": 0,
}


def disc(shape, x, y, radius):
    rows, columns = np.indices(shape)
    return np.hypot(columns - x, rows - y) < radius


def flower(size=96, petals=3, depth=0.2, phase=0.0):
    y, x = np.indices((size, size)) - size / 2
    return np.hypot(x, y) < 0.32 * size * (1 + depth * np.cos(petals * np.arctan2(y, x) + phase))


def painted(labels, noise=0.02, seed=0):
    """A colour image (H, W, 3) in [0, 1] that shows a mask or a label map."""
    colours = np.array([(0.2, 0.3, 0.6), (0.85, 0.6, 0.2), (0.3, 0.8, 0.3), (0.8, 0.2, 0.7)])
    image = colours[np.asarray(labels, int)]
    return np.clip(image + np.random.default_rng(seed).normal(0, noise, image.shape), 0, 1).astype(
        np.float32
    )


def image_tensor(labels, **options):
    return torch.from_numpy(painted(labels, **options)).permute(2, 0, 1)[None]


def hard_logits(mask):
    return torch.from_numpy(np.where(mask, 4.0, -4.0)).float()[None, None]


def soft_logits(mask, shift=2):
    """What a network might say: blurred, and a little to one side."""
    blurred = ndimage.gaussian_filter(np.roll(mask, shift, 1) - 0.5, 2.5)
    return torch.from_numpy(12 * blurred + 0.013).float()[None, None]


def filled_contours(contours, shape, label=None):
    """Count each ring that holds a pixel's centre: +1 for an outer one, -1 for a hole."""
    centres, total = np.indices(shape)[::-1].reshape(2, -1).T, np.zeros(shape, int)
    for contour in (c for c in contours if label in (None, c.label)):
        total += (1 - 2 * contour.is_hole) * points_in_poly(centres, contour.points).reshape(shape)
    return total


def tube(centre_line, shape, radius=2.5):
    x, y = np.rint(centre_line).astype(int).T
    off_line = np.ones(shape, bool)
    off_line[y, x] = False
    return ndimage.distance_transform_edt(off_line) <= radius


def relative_slope_error(function, point, step=1e-7, seed=0):
    """Compare autograd with central differences along a random direction, in float64.

    The step is small because the mask has a kink wherever two arrival times cross.
    """
    point = point.detach().double().requires_grad_()
    direction = torch.from_numpy(np.random.default_rng(seed).normal(size=point.shape))
    (gradient,) = torch.autograd.grad(function(point), point)
    with torch.no_grad():
        numeric = (function(point + step * direction) - function(point - step * direction)) / (
            2 * step
        )
    assert abs(numeric) > 1e-7
    return abs(float((gradient * direction).sum() / numeric) - 1)


def dice_loss(mask, target):
    return 1 - 2 * (mask * target).sum() / (mask.sum() + target.sum() + 1e-6)


def three_layers(channels=1):
    """A network whose logits have half the image's resolution. Its layer "3" gives features."""
    conv, relu = torch.nn.Conv2d, torch.nn.ReLU
    return torch.nn.Sequential(
        conv(3, 8, 3, 2, 1), relu(), conv(8, 8, 3, 1, 1), relu(), conv(8, channels, 1)
    )

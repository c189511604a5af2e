"""Generated images with exact masks: blobs with holes, thin limbs and specks, among decoys."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from tcrefine._types import Bools, Floats


def _blob(rng: np.random.Generator, centre: Floats, radius: float) -> list[tuple[float, float]]:
    if rng.random() < 0.3:
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * radius * rng.uniform(0.3, 1, 2)
        return [(x, y) for x, y in centre + corners]
    angles = np.linspace(0, 2 * np.pi, 120)
    waves = sum(
        rng.normal(0, 0.25 / n) * np.cos(n * angles + rng.uniform(0, 7)) for n in range(2, 7)
    )
    points = radius * (1 + waves) * np.stack([np.cos(angles), np.sin(angles)])
    return [(x, y) for x, y in centre + points.T]


def _objects(rng: np.random.Generator, size: int) -> Bools:
    canvas = Image.new("1", (size, size))
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.integers(1, 4)):
        centre, radius = rng.uniform(0.15, 0.85, 2) * size, size * rng.uniform(0.06, 0.3)
        for _ in range(rng.poisson(0.8)):
            tip = centre + rng.normal(0, 1.5 * radius, 2)
            pen.line([*centre, *tip], 1, int(rng.integers(2, 6)))
        for depth in range(rng.choice([1, 1, 2, 3])):
            pen.polygon(_blob(rng, centre, radius * 0.45**depth), 1 - depth % 2)
    for _ in range(rng.poisson(4)):
        corner = rng.integers(0, size, 2)
        pen.rectangle([*corner, *(corner + rng.integers(0, 7))], int(rng.random() < 0.7))
    return np.array(canvas)


def _paint(rng: np.random.Generator, size: int, colour: Floats) -> Floats:
    cloud = rng.normal(0, rng.uniform(0, 0.07), (8, 8, 3))
    return np.asarray(
        colour + np.stack([ndimage.zoom(c, size / 8, order=1) for c in cloud.T], axis=-1)
    )


def generated_shapes(seed: int, size: int) -> tuple[Floats, Bools]:
    """An image (size, size, 3) in [0, 1] and its mask. Objects are warmer than their background."""
    rng = np.random.default_rng(seed)
    mask, back = _objects(rng, size), rng.uniform(0.1, 0.9, 3)
    front = np.clip(
        back + rng.uniform(0.15, 0.5) * np.array([1, 0, -1]) + rng.normal(0, 0.1, 3), 0, 1
    )
    image = _paint(rng, size, back)
    image[_objects(rng, size)] = np.clip(back + rng.normal(0, 0.2) + (-0.1, 0, 0.1), 0, 1)
    image[mask] = _paint(rng, size, front)[mask]
    image = ndimage.gaussian_filter(image, (*[rng.uniform(0, 0.7)] * 2, 0))
    image += rng.normal(0, rng.uniform(0, 0.07), image.shape)
    return np.clip(image, 0, 1).astype(np.float32), mask

"""Label images with many instances: accuracy, and how time and memory grow."""

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.report import publish, table
from benchmarks.usage import Usage, measured
from tcrefine import refine
from tcrefine._types import Array, Floats
from tcrefine.metrics import mean_and_error

# The image's side, the number of instances, and whether they are stained.
_SMALL, _TENFOLD = (576, 100, True), (1820, 1000, True)
_IMAGES = (_SMALL, (576, 100, False), _TENFOLD, (4096, 5000, True))


def drawn_cells(side: int, count: int, seed: int, *, stained: bool) -> tuple[Array, Array]:
    """An image and its labels: ovals of radius 7 to 15, many pressed against each other.

    If `stained` each has its own colour; else all are one grey, with no line where they touch.
    """
    random = np.random.default_rng(seed)
    across = int(np.ceil(count**0.5))
    places = np.stack(np.divmod(random.permutation(across**2)[:count], across), 1)
    centres = (places + random.uniform(0.1, 0.9, places.shape)) * side / across
    pixels = np.indices((side, side), np.float32).reshape(2, -1).T
    nearest = KDTree(centres).query(pixels, distance_upper_bound=16)[1].clip(max=count - 1)
    turned = (
        (pixels - centres[nearest]) @ (1, 1j) * np.exp(1j * random.uniform(0, 7, count))[nearest]
    )
    long, short = random.uniform(11, 15, count)[nearest], random.uniform(7, 11, count)[nearest]
    inside = np.hypot(turned.real / long, turned.imag / short) < 1
    labels = ((nearest + 1) * inside).reshape(side, side).astype(np.uint16)
    colours = random.uniform(0.3, 0.9, (count + 1, 3)) if stained else np.full((count + 1, 1), 0.5)
    colours[0] = 0.15
    image = ndimage.gaussian_filter(colours.astype(np.float32)[labels], (0.8, 0.8, 0))
    image += 0.04 * random.standard_normal(image.shape, np.float32)
    return (image.clip(0, 1) * 255).astype(np.uint8), labels


def blocky(labels: Array) -> Array:
    """As if drawn at a quarter of the resolution."""
    return labels[2::4, 2::4].repeat(4, 0).repeat(4, 1)


def _dice_of_each(found: Array, labels: Array) -> Floats:
    shared, ours, theirs = (
        np.bincount(values.ravel(), minlength=int(labels.max()) + 1)[1:]
        for values in (labels[found == labels], found, labels)
    )
    return np.asarray(2 * shared[theirs > 0] / (ours + theirs)[theirs > 0])


def _row(side: int, count: int, stained: bool) -> tuple[list[str], Usage]:
    image, labels = drawn_cells(side, count, 0, stained=stained)
    rough = blocky(labels)
    result, usage = measured(lambda: refine(image, rough))
    before, after = _dice_of_each(rough, labels), _dice_of_each(result.mask, labels)
    return [
        f"{count:,} {'stained' if stained else 'grey'} on {side:,}²",
        f"{before.mean():.3f}",
        f"{after.mean():.3f}",
        "{:+.2f} ± {:.2f}".format(*mean_and_error(100 * (after - before))),
        f"{len(np.setdiff1d(rough, result.mask))}",
        f"{usage.seconds:.1f}",
        f"{1000 * usage.gigabytes:.0f}",
    ], usage


def main() -> None:
    torch.set_num_threads(1)
    _row(256, 20, True)  # loads the compiled code
    rows = {image: _row(*image) for image in _IMAGES}
    header = ["instances", "Dice before", "after", "Δ", "lost", "s", "MB"]
    time, memory = np.divide(rows[_TENFOLD][1], rows[_SMALL][1])
    publish(
        "large.md",
        "instances",
        f"{table(header, [cells for cells, _ in rows.values()])}\n\nTen times the instances and "
        f"area take {time:.1f} times the time and {memory:.1f} times the memory.",
    )


if __name__ == "__main__":
    main()

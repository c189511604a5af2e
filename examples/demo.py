"""Refine a coarse mask of the coins that ship with scikit-image, and draw before and after."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data, measure

from tcrefine import refine

_BLOCK = 8  # pixels


def coarse_mask(image: np.ndarray) -> np.ndarray:
    """What a network with a stride of 8 might give: blocks that are brighter than their row."""
    blocks = measure.block_reduce(image, _BLOCK, np.mean)
    bright = ndimage.binary_fill_holes(blocks > ndimage.grey_opening(blocks, (1, 13)) + 45)
    return np.kron(bright, np.ones((_BLOCK, _BLOCK), bool))


def before_and_after() -> Figure:
    image = data.coins()[152:296]
    mask = coarse_mask(image)
    result = refine(image, mask)

    figure = Figure((7.7, 6.3), layout="constrained")
    before, after = figure.subplots(2)
    for axes, title in ((before, "a coarse mask"), (after, "closed curves, with their perimeters")):
        axes.imshow(image, cmap="gray")
        axes.set_title(title)
        axes.set_axis_off()
    before.contour(mask, [0.5], colors="#ff3b6b")
    for contour in result.contours:
        after.plot(*contour.points.T, color="#19ffd2" if contour.status == "ok" else "#ff9d2e")
        label = {"ha": "center", "va": "center", "bbox": {"color": "white", "alpha": 0.8, "pad": 1}}
        after.text(*contour.centroid, f"{contour.perimeter:.0f} px", **label)
    return figure


if __name__ == "__main__":
    print("Refining. The first run also compiles the solver, for half a minute.", flush=True)
    path = Path("out", "demo.jpg").resolve()
    path.parent.mkdir(exist_ok=True)
    before_and_after().savefig(path, dpi=95)
    print(f"The picture is {path}")

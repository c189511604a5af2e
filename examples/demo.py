"""The loop on the coins that ship with scikit-image: label, train, review, correct, train again.

Nothing is downloaded. The labels are model-labelled: a threshold's masks, redrawn by `refine`.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data, measure

from tcrefine import Prediction, TCSegmenter, refine
from tcrefine.cli import main
from tcrefine.io.colours import COLOURS

_SIDE, _FIRST, _CORRECTED, _SHOWN = 72, 4, 3, 7
_SMALLEST = 800  # pixels of a coin
Coin = tuple[np.ndarray, np.ndarray]  # a crop, and its label


def coins() -> list[Coin]:
    """A crop around each coin, from the top left."""
    image = data.coins()
    bright = image > ndimage.grey_opening(image, (1, 91)) + 35
    rough = ndimage.binary_opening(ndimage.binary_fill_holes(bright), iterations=5)
    mask = ndimage.binary_fill_holes(refine(image, rough, guard=False).mask)
    found = []
    for coin in measure.regionprops(measure.label(mask)):
        corner = np.rint(coin.centroid).astype(int) - _SIDE // 2
        y, x = np.clip(corner, 0, np.subtract(image.shape, _SIDE))
        box = np.s_[y : y + _SIDE, x : x + _SIDE]
        if coin.area > _SMALLEST:
            found.append((image[box], mask[box]))
    return found


def trained(labelled: list[Coin]) -> TCSegmenter:
    with TemporaryDirectory() as folder:
        for number, coin in enumerate(labelled):
            for part, values in zip(("images", "masks"), coin, strict=True):
                Path(folder, part).mkdir(exist_ok=True)
                Image.fromarray(values).save(Path(folder, part, f"{number}.png"))
        if main(["train", folder, "-o", f"{folder}/run", "--no-pretrained", "--steps", "100"]):
            raise SystemExit(1)
        return TCSegmenter.load(f"{folder}/run/model.safetensors")


def drawn(labelled: list[Coin], shown: list[Coin], *rows: list[Prediction]) -> Figure:
    figure = Figure((1.15 * _SHOWN, 4.9), layout="constrained")
    titles = (
        f"1. Label {_FIRST} images, and train",
        "2. Segment the others, and review the least sure first",
        f"3. Correct {_CORRECTED} of them, and train again",
    )
    for panel, title, crops, results in zip(
        figure.subfigures(3), titles, (labelled, shown, shown), ([], *rows), strict=True
    ):
        panel.suptitle(title, x=0.01, ha="left")
        for number, axes in enumerate(panel.subplots(1, _SHOWN)):
            axes.set_axis_off()
            if number < len(crops):
                axes.imshow(crops[number][0], cmap="gray", vmin=0, vmax=255)
            if results:
                for contour in results[number].contours:
                    axes.plot(*contour.points.T, color=COLOURS["curve"])
                axes.set_title(f"confidence {results[number].confidence:.2f}", fontsize=8, pad=2)
            elif number < len(crops):
                axes.contour(crops[number][1], [0.5], colors=COLOURS["label"])
    return figure


def the_loop() -> Figure:
    everything = coins()
    labelled, others = everything[:_FIRST], everything[_FIRST:]
    first = trained(labelled)
    shown = sorted(others, key=lambda coin: first.predict(coin[0]).confidence)[:_SHOWN]
    second = trained(labelled + shown[:_CORRECTED])
    results = ([model.predict(image) for image, _ in shown] for model in (first, second))
    return drawn(labelled, shown, *results)


if __name__ == "__main__":
    print("Training two small models, which takes a few minutes.", flush=True)
    path = Path("out", "demo.jpg").resolve()
    path.parent.mkdir(exist_ok=True)
    the_loop().savefig(path, dpi=110)
    print(f"The picture is {path}")

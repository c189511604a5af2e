"""Redraw the pictures of the README and of docs/method.md."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from skimage import data

from examples.demo import the_loop
from examples.figures import followed, hairpin, horseshoe, outlined, spiral
from tcrefine import Options, TCSegmenter
from tcrefine.geometry.band import lay_out
from tcrefine.inference.pixels import as_batch, unit_image
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.nodes import gather_batch
from tcrefine.solver import minimal_path

_FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
_CURVE, _PRIOR = "#00d9ae", "#ffb000"


def _panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure = Figure(size, layout="constrained")
    panels = list(figure.subplots(rows, columns).flat)
    for panel in panels:
        panel.set(xticks=[], yticks=[], aspect="equal")
    return figure, panels


def models() -> Figure:
    figure, panels = _panels(1, 3, (10, 3.4))
    source, target = (50, 85, 0), (100, 45, np.pi)
    for panel, model in zip(panels, ("rsf", "dubins", "elastica"), strict=True):
        for radius in (5, 12, 24):
            path = minimal_path(
                np.ones((130, 150, 48)), source, target, model=model, turning_radius=radius
            )
            panel.plot(*path.points.T[:2], label=f"ξ = {radius}")
        for x, y, angle in (source, target):
            panel.arrow(
                x, y, 7 * np.cos(angle), 7 * np.sin(angle), width=0.7, color="black", zorder=3
            )
        panel.set(title=model, xlim=(35, 145), ylim=(115, 20))
    panels[0].legend(loc="upper left")
    return figure


def hairpins() -> Figure:
    figure, panels = _panels(3, 1, (6, 6))
    tube = hairpin()
    for panel, alignment, title in zip(
        panels, (None, 0.5, 3**0.5 / 2), ("no constraint", "ρ = ½", "ρ = √3/2"), strict=True
    ):
        path = followed(tube, alignment)
        panel.imshow(tube.image, cmap="gray")
        panel.plot(*path.points.T[:2], color="red")
        panel.set_title(title)
    return figure


def concave_shapes() -> Figure:
    figure, panels = _panels(1, 4, (11, 3.1))
    runs = [(shape, alignment) for shape in (spiral(), horseshoe()) for alignment in (None, 0.8)]
    for panel, (shape, alignment) in zip(panels, runs, strict=True):
        panel.imshow(shape.image, cmap="gray")
        panel.plot(*shape.line.T, color=_PRIOR, linewidth=1)
        panel.contour(outlined(shape, alignment), [0.5], colors="red")
        panel.set_title("no constraint" if alignment is None else f"ρ = {alignment}")
    return figure


@torch.no_grad()
def stages() -> Figure:
    figure, panels = _panels(2, 3, (10, 7.2))
    photo, segmenter = unit_image(data.astronaut()[::2, ::2]), TCSegmenter.load("photo")
    image, refiner = as_batch(photo), segmenter.refiner
    out = segmenter(image, band_width=10)
    layout = lay_out((out.logits[0, 0] > 0).numpy(), Options(band_width=10).priors(photo.shape[:2]))
    band = max(layout.bands, key=lambda band: len(band.corners))
    (x, y), admissible = (band.corners - 0.5).T, band.domain.admissible
    terms = refiner.correction(out.network_logits, image)[1]
    scene, cost = Scene(out.logits[0, 0], image[0], terms), np.full(admissible.shape, np.inf)
    cost[admissible] = refiner.score.cost(scene, layout.mask, gather_batch([[band]], image)[0])

    titles = (
        "the network's mask",
        "skeleton and band",
        "tangent prior",
        "admissible orientations",
        "least log cost",
        "curve",
    )
    for panel, title in zip(panels, titles, strict=True):
        panel.imshow(0.6 * photo)
        panel.set(title=title, autoscale_on=False)
    panels[0].imshow(out.network_logits[0, 0].sigmoid(), cmap="gray")
    panels[1].scatter(x, y, 3, "grey", marker="s", linewidths=0)
    panels[1].plot(
        *(np.argwhere(band.wall)[:, ::-1] + band.piece.origin).T, ".", color=_PRIOR, markersize=2
    )
    arrows = {"angles": "xy", "scale_units": "xy", "color": "white"}
    some = (band.corners % 10 == 0).all(1)
    panels[2].quiver(x[some], y[some], *band.tangent_prior[some].T, scale=0.11, **arrows)
    node, k = np.nonzero(admissible & (band.corners % 18 == 0).all(1)[:, None])
    fan = {"scale": 0.1, "width": 0.003, "headwidth": 1, "headlength": 0, "headaxislength": 0}
    panels[3].quiver(
        x[node], y[node], np.cos(k * np.pi / 8), np.sin(k * np.pi / 8), **fan, **arrows
    )
    panels[4].scatter(x, y, 1, np.log(cost.min(1)), marker="s", cmap="viridis_r")
    for contour in out.contours[0]:
        panels[5].plot(*contour.points.T, color=_CURVE)
    return figure


if __name__ == "__main__":
    for draw, name in (
        (models, "models.png"),
        (hairpins, "hairpin.jpg"),
        (concave_shapes, "concave.jpg"),
        (stages, "stages.jpg"),
        (the_loop, "demo.jpg"),
    ):
        draw().savefig(_FOLDER / name, dpi=95)
        print(_FOLDER / name)

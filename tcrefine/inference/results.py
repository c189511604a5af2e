"""What the NumPy entry points return."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour
from tcrefine.io.findings import Findings
from tcrefine.metrics.measures import Scale
from tcrefine.metrics.totals import Row, totals


@dataclass(eq=False)
class Result:
    """One image's result, from `refine` or `trace`.

    Attributes:
        mask: (H, W), hard, with the input's labels and type; bool for one channel of
            probabilities and for `trace`.
        contours: Its contours, by label and then largest first.
    """

    mask: Array
    contours: list[Contour]


@dataclass(eq=False)
class Prediction:
    """One picture's or volume's result. Its maps have the axes of the array or file that was given.

    Attributes:
        mask: Bool for one class. Otherwise the numbers of the training masks, or their colours as
            0xRRGGBB, or a number for each instance.
        contours: By label and then largest first; of a volume, those of each slice in turn. Their
            points are then (x, y) in `mask.take(contour.slice, slice_axis)`.
        probability: The soft map before any curve; several classes lie on a last axis.
        start: The post-processed mask that the curves started from.
        network: The network's own mask.
        confidence: From 0 to 1. It ranks results, and is no probability.
        coloured: Whether the labels are colours.
        instances: Whether they number objects.
        names: The classes' names by their labels, if the training labels had any.
        path: The file that was read; None for an array.
        affine: For a volume, the 4 x 4 matrix from its voxel indices to millimetres (RAS).
        slice_axis: For a volume, the axis across which it was cut into slices.
        broken: By label, how a class breaks a shape that the model promises. Mostly it is empty.
        intervals: By the labels of a class or a nested region, the 90% interval of its number of
            pixels or voxels. `totals` has them in the file's units.
        scale: The size of those, with a volume's slices on the last axis.
    """

    mask: Array
    contours: list[Contour]
    probability: Floats
    start: Array
    network: Array
    confidence: float = np.nan
    coloured: bool = False
    instances: bool = False
    names: dict[int, str] = field(default_factory=dict)
    path: Path | None = None
    affine: Floats | None = None
    slice_axis: int | None = None
    broken: dict[int, str] = field(default_factory=dict)
    intervals: dict[tuple[int, ...], tuple[float, float]] = field(default_factory=dict)
    scale: Scale | None = None

    @property
    def totals(self) -> list[Row]:
        """Its rows of `totals.csv`: each class's `area` or `volume_ml`, with any interval."""
        assert self.scale is not None
        mask = self.mask if self.slice_axis is None else np.moveaxis(self.mask, self.slice_axis, 2)
        found = Findings(mask, (), self.names, self.coloured, self.instances)
        return totals(replace(found, intervals=self.intervals), self.scale)


MAPS = ("mask", "probability", "start", "network")  # a prediction's arrays

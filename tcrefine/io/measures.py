"""Tables of objects: their areas, perimeters and centroids."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from skimage import measure

from tcrefine._types import Array
from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.perimeter import smooth_length
from tcrefine.geometry.polygons import nested
from tcrefine.io.exports import as_csv
from tcrefine.io.volumes import Volume

_SIZES = ("unit", "area", "perimeter", "holes", "centroid_x", "centroid_y")
_IMAGE_COLUMNS = ("file", "object", "label", *_SIZES, "status")
_VOLUME_COLUMNS = ("file", "object", "label", "slice", *_SIZES, "centroid_z", "volume")


def _sizes(rings: list[Contour], spacing: tuple[float, float]) -> tuple[dict[str, float], Array]:
    """An object's sizes, and its centroid (x, y) in pixels; both without its holes."""
    areas = [signed_area(ring.points) for ring in rings]
    sizes = {
        "area": sum(areas) * spacing[0] * spacing[1],
        "perimeter": smooth_length(rings[0].points, spacing),
        "holes": len(rings) - 1,
    }
    return sizes, np.average([ring.centroid for ring in rings], axis=0, weights=areas)


def measure_image(
    contours: Sequence[Contour], name: str, spacing: tuple[float, float] | None
) -> str:
    """CSV with a row for each object, numbered as in the exports."""
    rows, scale = [], spacing or (1.0, 1.0)
    for number, rings in enumerate(nested(contours), 1):
        sizes, centroid = _sizes(rings, scale)
        x, y = (centroid * scale).tolist()
        rows.append(
            {"file": name, "object": number, "label": rings[0].label, "status": rings[0].status}
            | {"unit": "mm" if spacing else "px", **sizes, "centroid_x": x, "centroid_y": y}
        )
    return as_csv(rows, _IMAGE_COLUMNS)


def _sections(labels: Array) -> Iterator[tuple[int, int, list[Contour]]]:
    """For labels (slices, H, W): each 3D object's number, with each slice and piece of it."""
    objects = measure.label(labels)
    for number, (slices, rows, columns) in enumerate(ndimage.find_objects(objects), 1):
        for z in range(slices.start, slices.stop):
            inside = objects[z, rows, columns] == number
            label = int(labels[z, rows, columns][inside][0])
            lines = (
                np.add(ring, (columns.start, rows.start)) for ring in level_lines(inside - 0.5)
            )
            contours = [Contour(r, label, signed_area(r) < 0, math.nan, "") for r in lines]
            yield from ((number, z, rings) for rings in nested(contours))


def measure_volume(labels: Array, name: str, scan: Volume) -> str:
    """CSV with a row for each object in each slice, across the coarsest axis."""
    axis = 2 if scan.spacing[2] > 0.99 * max(scan.spacing) else int(np.argmax(scan.spacing))
    height, width = np.delete(scan.spacing, axis).tolist()
    reversed_in_file = scan.axes[scan.axes[:, 0] == axis][0, 1] < 0
    rows: list[dict[str, Any]] = []
    for number, z, rings in _sections(np.moveaxis(labels, axis, 0)):
        sizes, centroid = _sizes(rings, (width, height))
        place = apply_affine(scan.affine, np.insert(centroid[::-1], axis, z)).tolist()
        rows.append(
            {"file": name, "object": number, "label": rings[0].label, "unit": "mm", **sizes}
            | {f"centroid_{letter}": value for letter, value in zip("xyz", place, strict=True)}
            | {"slice": labels.shape[axis] - 1 - z if reversed_in_file else z}
            | {"volume": sizes["area"] * scan.spacing[axis]}
        )
    return as_csv(sorted(rows, key=lambda row: (row["object"], row["slice"])), _VOLUME_COLUMNS)

"""Tables of objects: their areas, perimeters and centroids."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from skimage import measure

from tcrefine._types import Array, Floats
from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.geometry.perimeter import smooth_length
from tcrefine.geometry.polygons import nested
from tcrefine.io.findings import Findings, pixel_count
from tcrefine.io.places import Grid
from tcrefine.io.records import Record
from tcrefine.io.tables import as_csv

_SIZES = ("unit", "area", "perimeter", "holes", "centroid_x", "centroid_y")
_IMAGE_COLUMNS = ("file", "object", "label", *_SIZES, "status", "class", "confidence")
_VOLUME_COLUMNS = ("file", "object", "label", "slice", *_SIZES, "centroid_z", "volume", "class")

Pieces = Sequence[Sequence[Contour]]


def _sizes(pieces: Pieces, steps: Floats, pixels: float) -> dict[str, float]:
    """`steps` has a column for one pixel along x, and one for y. They may be at any angle."""
    # Turned onto the principal axes, a sheared grid is only stretched.
    _, (first, second), turn = np.linalg.svd(steps)
    return {
        "area": float(pixels * first * second),
        "perimeter": sum(smooth_length(p[0].points @ turn.T, (first, second)) for p in pieces),
        "holes": sum(len(piece) - 1 for piece in pieces),
    }


def _centroid(rings: Sequence[Contour]) -> Floats:
    """(x, y) in pixels, without the holes."""
    areas = [signed_area(ring.points) for ring in rings]
    return np.average([ring.centroid for ring in rings], axis=0, weights=areas)


def _picture_rows(found: Findings, image: Record) -> Iterator[dict[str, Any]]:
    scale = np.array((image.spacing or (1.0, 1.0))[1::-1])
    steps = image.place.affine[:3, 1::-1] if isinstance(image.place, Grid) else np.diag(scale)
    for item in found.objects:
        outline, (x, y) = item.outline, (_centroid(item.rings) * scale).tolist()
        yield {
            "object": item.number,
            "label": outline.label,
            "unit": "mm" if image.spacing else "px",
            **_sizes(item.pieces, steps, sum(signed_area(ring.points) for ring in item.rings)),
            "centroid_x": x,
            "centroid_y": y,
            "status": outline.status,
            "class": item.name,
            "confidence": float(outline.confidence) if math.isfinite(outline.confidence) else None,
        }


def objects_in_volume(found: Findings, axis: int = 2) -> tuple[Array, list[int]]:
    """A map (slices, H, W) of its instances or connected pieces, from 1, and each one's label."""
    labels = np.moveaxis(found.mask, axis, 0)
    if found.instances:
        numbers = np.unique(labels[labels > 0])
        return np.searchsorted(numbers, labels, "right"), numbers.astype(int).tolist()
    objects, count = measure.label(labels, return_num=True)
    table = np.zeros(count + 1, int)
    table[objects] = labels
    return objects, table[1:].tolist()


def _sections(objects: Array, *, whole: bool) -> Iterator[tuple[int, int, Pieces]]:
    """Each object's number with each of its slices, and there its pieces: `whole`, or singly."""
    for number, (slices, rows, columns) in enumerate(ndimage.find_objects(objects), 1):
        for z in range(slices.start, slices.stop):
            lines = level_lines((objects[z, rows, columns] == number) - 0.5)
            rings = (np.add(ring, (columns.start, rows.start)) for ring in lines)
            pieces = nested([Contour(r, 1, signed_area(r) < 0, math.nan, "") for r in rings])
            groups = [pieces] if whole and pieces else [[piece] for piece in pieces]
            yield from ((number, z, group) for group in groups)


def _volume_rows(found: Findings, grid: Grid) -> Iterator[dict[str, Any]]:
    """Across the coarsest axis. Areas count voxels, so that the volumes add up to the mask's."""
    spacing, affine = grid.spacing, grid.affine
    axis = 2 if spacing[2] > 0.99 * max(spacing) else int(np.argmax(spacing))
    steps, voxel = np.delete(affine[:3, :3], axis, 1)[:, ::-1], abs(np.linalg.det(affine))
    reversed_in_file = grid.axes[grid.axes[:, 0] == axis][0, 1] < 0
    objects, labels = objects_in_volume(found, axis)
    for number, z, pieces in _sections(objects, whole=found.instances):
        label, rings = labels[number - 1], [ring for piece in pieces for ring in piece]
        count = sum(pixel_count(ring.points) for ring in rings)
        place = apply_affine(affine, np.insert(_centroid(rings)[::-1], axis, z)).tolist()
        yield {
            "object": label if found.instances else number,
            "label": label,
            "slice": len(objects) - 1 - z if reversed_in_file else z,
            "unit": "mm",
            **_sizes(pieces, steps, count),
            **{f"centroid_{letter}": value for letter, value in zip("xyz", place, strict=True)},
            "volume": float(count * voxel),
            "class": found.name_of(found.category_of(label)),
        }


def measures(found: Findings, image: Record) -> str:
    """CSV with a row for each object, numbered as in the exports; in a volume, for each slice."""
    file = {"file": image.path.name}
    if found.mask.ndim == 2:
        return as_csv([file | row for row in _picture_rows(found, image)], _IMAGE_COLUMNS)
    assert isinstance(image.place, Grid)
    rows = sorted(_volume_rows(found, image.place), key=lambda row: (row["object"], row["slice"]))
    return as_csv([file | row for row in rows], _VOLUME_COLUMNS)

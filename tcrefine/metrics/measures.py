"""Tables of objects: their areas, perimeters and centroids."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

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


class Scale(NamedTuple):
    """The size and shape of a mask's pixels."""

    steps: Floats  # a column for one step along each of its axes; they may be at any angle
    unit: str

    @classmethod
    def of(cls, record: Record, pixel_size: float | None = None) -> Self:
        """`pixel_size`, in millimetres, serves a picture that states none."""
        rank, spacing = len(record.shape), record.spacing
        if pixel_size and spacing:
            warnings.warn("it states its own spacing, so --pixel-size is not used.", stacklevel=2)
        if isinstance(record.place, Grid):
            return cls(record.place.affine[:3, :rank], "mm")
        sizes = spacing[:2] if spacing else (pixel_size or 1.0,) * 2
        return cls(np.diag(sizes), "mm" if spacing or pixel_size else "px")

    @property
    def voxel(self) -> float:
        """One pixel's area, or one voxel's volume."""
        return float(np.linalg.svd(self.steps, compute_uv=False).prod())

    @property
    def in_plane(self) -> Floats:
        """The steps along x and y of a picture or a slice."""
        return self.steps[:, 1::-1]


def outer_length(rings: Sequence[Floats], steps: Floats) -> float:
    """`steps` has a column for one pixel along x, and one for y. They may be at any angle."""
    # Turned onto the principal axes, a sheared grid is only stretched.
    _, (first, second), turn = np.linalg.svd(steps)
    return sum(smooth_length(ring @ turn.T, (first, second)) for ring in rings)


def _sizes(pieces: Pieces, scale: Scale, pixels: float) -> dict[str, Any]:
    return {
        "unit": scale.unit,
        "area": pixels * Scale(scale.in_plane, scale.unit).voxel,
        "perimeter": outer_length([piece[0].points for piece in pieces], scale.in_plane),
        "holes": sum(len(piece) - 1 for piece in pieces),
    }


def _centroid(rings: Sequence[Contour]) -> Floats:
    """(x, y) in pixels, without the holes."""
    areas = [signed_area(ring.points) for ring in rings]
    return np.average([ring.centroid for ring in rings], axis=0, weights=areas)


def _picture_rows(found: Findings, scale: Scale) -> Iterator[dict[str, Any]]:
    spacing = np.linalg.norm(scale.in_plane, axis=0)
    for item in found.objects:
        outline, (x, y) = item.outline, (_centroid(item.rings) * spacing).tolist()
        yield {
            "object": item.number,
            "label": outline.label,
            **_sizes(item.pieces, scale, sum(signed_area(ring.points) for ring in item.rings)),
            "centroid_x": x,
            "centroid_y": y,
            "status": outline.status,
            "class": item.name,
            "confidence": float(outline.confidence) if math.isfinite(outline.confidence) else None,
        }


def objects_in_volume(found: Findings) -> tuple[Array, list[int]]:
    """A map (slices, H, W) of its instances or components, from 1, and each one's label."""
    labels = np.moveaxis(found.mask, 2, 0)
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


def _volume_rows(found: Findings, image: Record, scale: Scale) -> Iterator[dict[str, Any]]:
    """Areas count voxels, so that the volumes add up to the mask's."""
    assert isinstance(image.place, Grid)
    affine = image.place.affine
    objects, labels = objects_in_volume(found)
    for number, z, pieces in _sections(objects, whole=found.instances):
        label, rings = labels[number - 1], [ring for piece in pieces for ring in piece]
        count = sum(pixel_count(ring.points) for ring in rings)
        place = apply_affine(affine, [*_centroid(rings)[::-1], z]).tolist()
        yield {
            "object": label if found.instances else number,
            "label": label,
            "slice": image.slice_number(z),
            **_sizes(pieces, scale, count),
            **{f"centroid_{letter}": value for letter, value in zip("xyz", place, strict=True)},
            "volume": count * scale.voxel,
            "class": found.name_of(found.category_of(label)),
        }


def measures(found: Findings, image: Record, scale: Scale) -> str:
    """CSV with a row for each object, numbered as in the exports; in a volume, for each slice."""
    file = {"file": image.path.name}
    if found.mask.ndim == 2:
        return as_csv([file | row for row in _picture_rows(found, scale)], _IMAGE_COLUMNS)
    rows = sorted(_volume_rows(found, image, scale), key=lambda row: (row["object"], row["slice"]))
    return as_csv([file | row for row in rows], _VOLUME_COLUMNS)

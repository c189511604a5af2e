"""One row for each mask and class: its area or volume, its perimeter and its diameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from tcrefine._types import Array, Bools, Floats
from tcrefine.geometry.contours import level_lines, signed_area
from tcrefine.geometry.enclosure import enclosures, unions
from tcrefine.io.findings import Findings
from tcrefine.io.tables import as_csv
from tcrefine.metrics.measures import Scale, outer_length

Row = dict[str, Any]

_SIZES = ("area", "volume_ml")
_ENDS = ("_low", "_high")  # of an interval
_LENGTHS = ("perimeter", "longest_diameter", "shortest_diameter")
_CHUNK = 512  # corners of a hull that are compared at once


def _diameters(region: Bools, steps: Floats) -> tuple[float, float]:
    """The widest and the narrowest that a caliper finds it (Feret diameters)."""
    faces = []
    for axis, half in enumerate(np.eye(region.ndim) / 2):
        faces.append(np.argwhere(np.diff(region, axis=axis, prepend=False, append=False)) - half)
    points = np.concatenate(faces) @ np.linalg.qr(steps)[1].T
    hull = ConvexHull(points)
    corners, normals = points[hull.vertices], hull.equations[:, :-1]
    longest = max(
        cdist(corners[n : n + _CHUNK], corners).max() for n in range(0, len(corners), _CHUNK)
    )
    widths = (
        np.ptp(corners @ normals[n : n + _CHUNK].T, axis=0) for n in range(0, len(normals), _CHUNK)
    )
    return float(longest), float(min(part.min() for part in widths))


def _size(pixels: float, scale: Scale, rank: int) -> float:
    """An area in the scale's unit, or a volume in millilitres."""
    return float(pixels * scale.voxel / (1000 if rank == 3 else 1))


def _row(objects: Array, scale: Scale) -> Row:
    """`objects` numbers the connected components or instances of one region."""
    sizes = np.bincount(objects[objects > 0])
    boxes = {n: box for n, box in enumerate(ndimage.find_objects(objects), 1) if box}
    size = _size(sizes.sum(), scale, objects.ndim)
    if objects.ndim == 2:
        row, sections = {"area": size}, [objects[box] == n for n, box in boxes.items()]
    else:
        slices = np.moveaxis(objects, 2, 0)
        row, sections = {"volume_ml": size}, [max(slices, key=np.count_nonzero) > 0]
    rings = [ring for section in sections for ring in level_lines(section - 0.5)]
    perimeter = outer_length([ring for ring in rings if signed_area(ring) > 0], scale.in_plane)
    largest = int(sizes.argmax())
    lengths = (perimeter, *_diameters(objects[boxes[largest]] == largest, scale.steps))
    return {"objects": len(boxes), **row, **dict(zip(_LENGTHS, lengths, strict=True))}


def totals(found: Findings, scale: Scale) -> list[Row]:
    """A mask's rows. A class that encloses others also gets a row together with them."""
    classes = found.classes
    present = np.unique(classes[classes > 0]).astype(int).tolist()
    if {*present, *found.labels} in ({255}, {65535}) and not found.names:  # black and white
        intervals = {(1,) * len(labels): ends for labels, ends in found.intervals.items()}
        return totals(replace(found, mask=classes > 0, labels=(), intervals=intervals), scale)
    nested = {} if found.instances else enclosures([classes])
    regions = {(n,) for n in {*present, *found.labels}} | {*found.intervals} or {(1,)}
    regions |= {*unions(nested)}
    size, rows = _SIZES[classes.ndim - 2], []
    for labels in sorted(regions, key=lambda labels: (len(labels) > 1, labels)):
        row: Row = {
            "label": "+".join(map(str, labels)),
            "class": "+".join(map(found.name_of, labels)),
            "unit": scale.unit,
            "objects": 0,
            size: 0.0,
        }
        for end, pixels in zip(_ENDS, found.intervals.get(labels, ()), strict=False):
            row[size + end] = _size(pixels, scale, classes.ndim)
        inside = np.isin(classes, labels)
        for box in ndimage.find_objects(inside.view(np.uint8)):
            if found.instances:
                numbers = np.unique(found.mask[box] * inside[box], return_inverse=True)
                objects = numbers[1].reshape(inside[box].shape) + (numbers[0][0] > 0)
            else:
                objects = ndimage.label(inside[box], np.ones((3,) * inside.ndim))[0]
            row |= _row(objects, scale)
        rows.append(row)
    return rows


def totals_table(files: Mapping[str, Sequence[Row]]) -> str:
    """Every file gets a row for every label of the table, so that none drops out of a mean."""
    names = {row["label"]: row["class"] for rows in files.values() for row in rows}
    labels = sorted(names, key=lambda label: (label.count("+"), [*map(int, label.split("+"))]))
    table = []
    for file, rows in files.items():
        own, size = {row["label"]: row for row in rows}, next(s for s in _SIZES if s in rows[0])
        for label in labels:
            parts = [own[part] for part in label.split("+") if part in own]
            blank = {"unit": rows[0]["unit"], "objects": None if parts else 0}
            summed = {
                "label": label,
                "class": names[label],
                size: sum((p[size] for p in parts), 0.0),
            }
            table.append({"file": file} | own.get(label, summed | blank))
    columns = [size + end for size in _SIZES for end in ("", *_ENDS)]
    sizes = [size for size in columns if any(size in row for row in table)] or _SIZES
    return as_csv(table, ("file", "label", "class", "objects", "unit", *sizes, *_LENGTHS))

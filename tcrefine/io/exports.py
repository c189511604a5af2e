"""Contours as COCO JSON, GeoJSON and SVG, and tables as CSV.

All three contour formats put (0, 0) at the image's top left *corner*, so points move by +½.
"""

import csv
import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy import ndimage
from skimage.measure import points_in_poly

from tcrefine._types import Array, Floats
from tcrefine.arrays.refining import Result
from tcrefine.geometry.contours import Contour, signed_area

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _from_corner(points: Floats) -> Any:
    return np.round(points + 0.5, 4).tolist()


def _pieces(result: Result) -> list[tuple[Array, tuple[slice, slice], list[Contour]]]:
    """Each piece's pixels, on its box, with the contours that bound it."""
    pieces = []
    for label in sorted({contour.label for contour in result.contours}):
        numbers, _ = ndimage.label(np.pad(result.mask == label, 1), np.ones((3, 3)))
        grouped = defaultdict(list)
        for contour in (c for c in result.contours if c.label == label):
            # A contour's points each lie between two pixel centres, of which one is inside.
            (x0, y0), (x1, y1) = (
                f(contour.points[0].round(6)).astype(int) + 1 for f in (np.floor, np.ceil)
            )
            grouped[max(numbers[y0, x0], numbers[y1, x1])].append(contour)
        inner = numbers[1:-1, 1:-1]
        boxes = ndimage.find_objects(inner)
        pieces += [(inner[boxes[n - 1]] == n, boxes[n - 1], found) for n, found in grouped.items()]
    return pieces


def _polygons(result: Result) -> list[list[Contour]]:
    """Each outer contour, followed by its holes."""
    polygons = []
    for _, _, contours in _pieces(result):
        shells = sorted(
            ([c] for c in contours if not c.is_hole), key=lambda p: signed_area(p[0].points)
        )
        for hole in (c for c in contours if c.is_hole):
            around = (p for p in shells[:-1] if points_in_poly(hole.points[:1], p[0].points)[0])
            next(around, shells[-1]).append(hole)
        polygons += shells[::-1]
    return polygons


def _run_lengths(pixels: Array, box: tuple[slice, slice], shape: tuple[int, ...]) -> list[int]:
    column, row = np.nonzero(np.diff(np.pad(pixels.T, ((0, 0), (1, 1))), axis=1))
    changes, repeats = np.unique(
        (column + box[1].start) * shape[0] + row + box[0].start, return_counts=True
    )
    return np.diff([0, *changes[repeats == 1], shape[0] * shape[1]]).tolist()


def _coco_polygon(points: Floats) -> list[float]:
    """pycocotools rounds to fifths of a pixel, so points keep that far from pixel centres."""
    whole, part = np.divmod(points[:-1].round(6), 1)
    return _from_corner((whole + np.where(part == 0, 0, part.clip(0.3, 0.7))).ravel())


def as_coco(result: Result, name: str) -> str:
    """One annotation a piece. COCO's polygons have no holes, so such a piece is run lengths."""
    height, width = result.mask.shape
    annotations = []
    for number, (pixels, (rows, columns), contours) in enumerate(_pieces(result), 1):
        segmentation: Any = [_coco_polygon(c.points) for c in contours]
        if any(contour.is_hole for contour in contours):
            segmentation = {
                "size": [height, width],
                "counts": _run_lengths(pixels, (rows, columns), (height, width)),
            }
        annotations.append(
            {
                "id": number,
                "image_id": 1,
                "category_id": contours[0].label,
                "segmentation": segmentation,
                "area": int(pixels.sum()),
                "bbox": [columns.start, rows.start, *pixels.shape[::-1]],
                "iscrowd": 0,
                "status": contours[0].status,
            }
        )
    return json.dumps(
        {
            "info": {"description": "tcrefine contours"},
            "images": [{"id": 1, "file_name": name, "width": width, "height": height}],
            "categories": [
                {"id": n, "name": str(n)} for n in sorted({c.label for c in result.contours})
            ],
            "annotations": annotations,
        }
    )


def as_geojson(result: Result, name: str) -> str:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [_from_corner(c.points) for c in rings]},
            "properties": {
                "image": name,
                "label": rings[0].label,
                "status": rings[0].status,
                "energy": rings[0].energy if math.isfinite(rings[0].energy) else None,
                "hole_statuses": [hole.status for hole in rings[1:]],
            },
        }
        for rings in _polygons(result)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_svg(result: Result, name: str) -> str:
    height, width = map(str, result.mask.shape)
    frame = {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}
    svg = ElementTree.Element("svg", {"xmlns": "http://www.w3.org/2000/svg", **frame})
    ElementTree.SubElement(svg, "title").text = _NOT_XML.sub("\ufffd", name)
    labels = sorted({contour.label for contour in result.contours})
    for rings in _polygons(result):
        outlines = (" L ".join(f"{x} {y}" for x, y in _from_corner(c.points[:-1])) for c in rings)
        ElementTree.SubElement(
            svg,
            "path",
            {
                "d": " ".join(f"M {outline} Z" for outline in outlines),
                "fill": f"hsl({(170 + 137 * labels.index(rings[0].label)) % 360}, 70%, 45%)",
                "fill-rule": "evenodd",
                "data-label": str(rings[0].label),
                "data-status": rings[0].status,
            },
        )
    return ElementTree.tostring(svg, encoding="unicode")


# The name of each format: the ending of its files, and its writer.
CONTOUR_FORMATS: dict[str, tuple[str, Callable[[Result, str], str]]] = {
    "coco": (".coco.json", as_coco),
    "geojson": (".geojson", as_geojson),
    "svg": (".svg", as_svg),
}


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        return round(value, 6) if isinstance(value, float) else value

    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({name: 0 for row in rows for name in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()

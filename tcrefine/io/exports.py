"""Contours as COCO JSON, GeoJSON and SVG, and tables as CSV.

All three contour formats put (0, 0) at the image's top left *corner*, so points move by +½.
"""

import colorsys
import csv
import io
import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tcrefine._types import Floats
from tcrefine.arrays.refining import Result
from tcrefine.geometry.contours import Contour, signed_area
from tcrefine.geometry.polygons import joined, nested, simplified

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def _from_corner(rings: list[Floats], tolerance: float) -> list[Floats]:
    return simplified([np.round(ring + 0.5, 4) for ring in rings], tolerance)


def _colour(label: int) -> list[int]:
    """The same for a label in every file, and far from its neighbours'."""
    hue = (33 + 137 * label) % 360
    return [round(255 * part) for part in colorsys.hls_to_rgb(hue / 360, 0.45, 0.7)]


def _pixel_count(ring: Floats) -> int:
    """The pixel centres inside a level line, which has a point wherever it crosses a row."""
    x, y = ring[:-1].round(6).T
    return int((np.ceil(x) * np.sign(np.roll(y, -1) - np.roll(y, 1)))[y % 1 == 0].sum())


def _off_centres(points: Floats) -> Floats:
    """pycocotools rounds to fifths of a pixel, so points keep that far from pixel centres."""
    whole, part = np.divmod(points.round(6), 1)
    return np.asarray(whole + np.where(part == 0, 0, part.clip(0.3, 0.7)))


def _coco_shape(contours: list[Contour], tolerance: float) -> dict[str, Any]:
    rings = _from_corner([_off_centres(c.points) for c in contours], tolerance)
    low, high = rings[0].min(0), rings[0].max(0)
    if tolerance:
        area = round(sum(map(signed_area, rings)), 4)
    else:  # those of its pixels
        area = sum(_pixel_count(c.points) for c in contours)
        low, high = np.rint(low).astype(int), np.rint(high).astype(int)
    return {
        "segmentation": [joined(rings)[:-1].ravel().tolist()],
        "area": area,
        "bbox": np.r_[low, high - low].round(4).tolist(),
    }


def as_coco(result: Result, name: str, tolerance: float = 0) -> str:
    """One annotation an object. COCO's polygons have no holes, so those are joined in."""
    height, width = result.mask.shape
    annotations = [
        {
            "id": number,
            "image_id": 1,
            "category_id": contours[0].label,
            **_coco_shape(contours, tolerance),
            "iscrowd": 0,
            "status": contours[0].status,
        }
        for number, contours in enumerate(nested(result.contours), 1)
    ]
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


def as_geojson(result: Result, name: str, tolerance: float = 0) -> str:
    """`objectType` and `classification` are what QuPath reads."""
    features = []
    for number, (shell, *holes) in enumerate(nested(result.contours), 1):
        rings = _from_corner([c.points for c in (shell, *holes)], tolerance)
        features.append(
            {
                "type": "Feature",
                "geometry": {"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]},
                "properties": {
                    "objectType": "annotation",
                    "classification": {"name": str(shell.label), "color": _colour(shell.label)},
                    "image": name,
                    "object": number,
                    "label": shell.label,
                    "status": shell.status,
                    "energy": shell.energy if math.isfinite(shell.energy) else None,
                    "hole_statuses": [hole.status for hole in holes],
                },
            }
        )
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_svg(result: Result, name: str, tolerance: float = 0) -> str:
    height, width = map(str, result.mask.shape)
    frame = {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}
    svg = ElementTree.Element("svg", {"xmlns": "http://www.w3.org/2000/svg", **frame})
    ElementTree.SubElement(svg, "title").text = _NOT_XML.sub("\ufffd", name)
    for contours in nested(result.contours):
        rings = _from_corner([c.points for c in contours], tolerance)
        outlines = (" L ".join(f"{x} {y}" for x, y in ring[:-1].tolist()) for ring in rings)
        ElementTree.SubElement(
            svg,
            "path",
            {
                "d": " ".join(f"M {outline} Z" for outline in outlines),
                "fill": f"#{bytes(_colour(contours[0].label)).hex()}",
                "fill-rule": "evenodd",
                "data-label": str(contours[0].label),
                "data-status": contours[0].status,
            },
        )
    return ElementTree.tostring(svg, encoding="unicode")


# The name of each format: the ending of its files, and its writer.
CONTOUR_FORMATS: dict[str, tuple[str, Callable[[Result, str, float], str]]] = {
    "coco": (".coco.json", as_coco),
    "geojson": (".geojson", as_geojson),
    "svg": (".svg", as_svg),
}


def as_csv(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return f"'{value}"
        if not isinstance(value, float):
            return value
        # A cell's area in square millimetres would round to nothing.
        return float(f"{value:.6g}") if abs(value) < 0.1 else round(value, 6)

    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({name: 0 for row in (columns, *rows) for name in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()

"""GeoJSON in pixels, as QuPath writes it: one file for each image."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import shapely

from tcrefine._types import Floats
from tcrefine.io.annotations.shapes import Drawing, Shape, Sheet, as_points, polygon
from tcrefine.io.classes import UNCLASSIFIED, Claim, class_name

_TYPES = ("FeatureCollection", "Feature", "Polygon", "MultiPolygon", "GeometryCollection")


def _polygons(geometry: Any) -> Iterator[list[Floats]]:
    """Each as its shell and then its holes."""
    kind = geometry["type"] if geometry else None
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part)
    elif kind in ("Polygon", "MultiPolygon"):
        parts = geometry["coordinates"]
        for rings in [parts] if kind == "Polygon" else parts:
            if rings and len(rings[0]) >= 3:
                yield [as_points(ring) for ring in rings]


def _class(properties: dict[str, Any]) -> Claim:
    given, label = properties.get("classification"), properties.get("label")
    if isinstance(given, dict):
        given = given.get("name") or ": ".join(given.get("names", ()))
    name = class_name(given or properties.get("class") or label)
    return name, label if isinstance(label, int) else None


def _regions(parts: list[tuple[int, Claim, list[Floats]]]) -> set[int]:
    """The features that only mark where others were drawn or detected."""
    regions = {number for number, (name, _), _ in parts if name == "Region*"}
    if blank := [(n, rings) for n, (name, _), rings in parts if name == UNCLASSIFIED]:
        tree = shapely.STRtree([shapely.linestrings(rings[0]) for _, _, rings in parts])
        for number, (shell, *holes) in blank:
            area = shapely.make_valid(shapely.Polygon(shell, [h for h in holes if len(h) >= 3]))
            if len(tree.query(area, predicate="contains_properly")):
                regions.add(number)
    return regions


def is_geojson(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else document
    return first == [] or (isinstance(first, dict) and first.get("type") in _TYPES)


def from_geojson(document: Any) -> Drawing:
    features = document
    if isinstance(document, dict):
        if "EPSG" in str(document.get("crs")) or "CRS84" in str(document.get("crs")):
            raise ValueError("its coordinates are on a map, not in pixels. Rasterise it first.")
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
    parts = [
        (number, _class(feature.get("properties") or {}), rings)
        for number, feature in enumerate(features)
        for rings in _polygons(feature.get("geometry", feature))
    ]
    notes = ["points and lines have no area, and are left out."] * (
        len({number for number, _, _ in parts}) < len(features)
    )
    if regions := _regions(parts):
        notes.append("a region with no class of its own, around other shapes, is left out.")
        parts = [part for part in parts if part[0] not in regions]
    shapes = [
        Shape(name, partial(polygon, rings), sum(map(len, rings)), number)
        for number, (name, _), rings in parts
    ]
    width, height = np.ceil(np.max([(1, 1), *(rings[0].max(0) for _, _, rings in parts)], axis=0))
    sheet = Sheet(shapes, None, notes=tuple(notes), extent=(int(height), int(width)))
    return Drawing([sheet], [claim for _, claim, _ in parts])

"""Contours as COCO JSON, GeoJSON and SVG.

All put (0, 0) at the image's top left *corner*, so points move by +½.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour, signed_area
from tcrefine.geometry.polygons import joined, simplified
from tcrefine.io.findings import Findings, Object, pixel_count

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_INFO = {"description": "tcrefine contours"}


def _from_corner(rings: Iterable[Floats], tolerance: float) -> list[Floats]:
    return simplified([np.round(ring + 0.5, 4) for ring in rings], tolerance)


def _polygon(piece: list[Contour], tolerance: float) -> list[Floats]:
    return _from_corner((contour.points for contour in piece), tolerance)


def _finite(**figures: float) -> dict[str, float]:
    """JSON has no NaN."""
    return {name: round(float(v), 6) for name, v in figures.items() if math.isfinite(v)}


def _off_centres(points: Floats) -> Floats:
    """pycocotools rounds to fifths of a pixel, so points keep that far from pixel centres."""
    whole, part = np.divmod(points.round(6), 1)
    return np.asarray(whole + np.where(part == 0, 0, part.clip(0.3, 0.7)))


def _coco_shape(item: Object, tolerance: float) -> dict[str, Any]:
    pieces = [_from_corner((_off_centres(c.points) for c in p), tolerance) for p in item.pieces]
    outer = np.concatenate([rings[0] for rings in pieces])
    low, high = outer.min(0), outer.max(0)
    if tolerance:
        area = round(sum(signed_area(ring) for rings in pieces for ring in rings), 4)
    else:  # those of its pixels
        area = sum(pixel_count(c.points) for c in item.rings)
        low, high = np.rint(low).astype(int), np.rint(high).astype(int)
    return {
        "segmentation": [joined(rings)[:-1].ravel().tolist() for rings in pieces],
        "area": area,
        "bbox": np.r_[low, high - low].round(4).tolist(),
    }


def as_coco(found: Findings, name: str, tolerance: float = 0) -> str:
    """One annotation an object. COCO's polygons have no holes, so those are joined in."""
    height, width = found.mask.shape
    categories = sorted({*found.names, *(item.category for item in found.objects)})
    annotations = [
        {
            "id": item.number,
            "image_id": 1,
            "category_id": item.category,
            **_coco_shape(item, tolerance),
            "iscrowd": 0,
            "status": item.outline.status,
            **_finite(score=item.outline.confidence),
        }
        for item in found.objects
    ]
    return json.dumps(
        {
            "info": _INFO,
            "images": [{"id": 1, "file_name": name, "width": width, "height": height}],
            "categories": [{"id": n, "name": found.name_of(n)} for n in categories],
            "annotations": annotations,
        }
    )


class CocoIds:
    """The ids that COCO labels give to images and classes. What they do not list gets new ones."""

    def __init__(self, labels: Mapping[str, Any] | None = None) -> None:
        images, classes = (
            () if labels is None else labels[key] for key in ("images", "categories")
        )
        self._images = {re.split(r"[/\\]", i["file_name"])[-1]: int(i["id"]) for i in images}
        self._classes = {str(c["name"]): int(c["id"]) for c in classes}
        self._last_image = max((int(image["id"]) for image in images), default=0)
        self._given = dict(self._classes)
        self.unlisted: list[str] = []

    def image(self, name: str) -> int:
        if name not in self._images:
            self._images[name] = self._last_image = self._last_image + 1
            self.unlisted.append(name)
        return self._images[name]

    def category(self, name: str, number: int) -> tuple[int, str]:
        """A class with no name is the labels' class of its number, or their only one."""
        if name == str(number) and name not in self._given:
            only = number == len(self._given) == 1
            name = next((n for n, given in self._given.items() if only or given == number), name)
        if name not in self._classes:
            taken = self._classes.values()
            self._classes[name] = max(taken) + 1 if number in taken else number
            self.unlisted.append(f"class {name}")
        return self._classes[name], name


def as_one_coco(parts: Iterable[Mapping[str, Any]], ids: CocoIds) -> str:
    """Images' COCO files as one. Evaluation needs scores, so an object that has none gets 1."""
    images, classes = [], dict[Any, Any]()
    annotations: list[dict[str, Any]] = []
    for part in parts:
        (image,) = part["images"]
        images.append(image | {"id": ids.image(image["file_name"])})
        own = {c["id"]: ids.category(c["name"], c["id"]) for c in part["categories"]}
        classes.update(own.values())
        for found in part["annotations"]:
            links = {"image_id": images[-1]["id"], "category_id": own[found["category_id"]][0]}
            annotations.append({"score": 1.0} | found | links | {"id": len(annotations) + 1})
    categories = [{"id": number, "name": name} for number, name in sorted(classes.items())]
    return json.dumps(
        {"info": _INFO, "images": images, "categories": categories, "annotations": annotations}
    )


def _feature(item: Object, found: Findings, name: str, tolerance: float) -> dict[str, Any]:
    polygons = [[ring.tolist() for ring in _polygon(piece, tolerance)] for piece in item.pieces]
    outline, several = item.outline, len(polygons) > 1
    return {
        "type": "Feature",
        "geometry": {
            "type": "MultiPolygon" if several else "Polygon",
            "coordinates": polygons if several else polygons[0],
        },
        "properties": {
            "objectType": "annotation",
            "classification": {"name": item.name, "color": found.colour_of(item.category)},
            "measurements": _finite(
                area=sum(signed_area(ring.points) for ring in item.rings),
                perimeter=sum(piece[0].perimeter for piece in item.pieces),
                confidence=outline.confidence,
                energy=outline.energy,
            ),
            "image": name,
            "object": item.number,
            "label": outline.label,
            "status": outline.status,
            "energy": outline.energy if math.isfinite(outline.energy) else None,
            "hole_statuses": [ring.status for ring in item.rings if ring.is_hole],
        },
    }


def as_geojson(found: Findings, name: str, tolerance: float = 0) -> str:
    """QuPath keeps `objectType`, `classification` and `measurements`, and drops the rest."""
    features = [_feature(item, found, name, tolerance) for item in found.objects]
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_svg(found: Findings, name: str, tolerance: float = 0) -> str:
    height, width = map(str, found.mask.shape)
    frame = {"width": width, "height": height, "viewBox": f"0 0 {width} {height}"}
    svg = ElementTree.Element("svg", {"xmlns": "http://www.w3.org/2000/svg", **frame})
    ElementTree.SubElement(svg, "title").text = _NOT_XML.sub("\ufffd", name)
    for item in found.objects:
        rings = (ring for piece in item.pieces for ring in _polygon(piece, tolerance))
        outlines = (" L ".join(f"{x} {y}" for x, y in ring[:-1].tolist()) for ring in rings)
        path = ElementTree.SubElement(
            svg,
            "path",
            {
                "d": " ".join(f"M {outline} Z" for outline in outlines),
                "fill": f"#{bytes(found.colour_of(item.outline.label)).hex()}",
                "fill-rule": "evenodd",
                "data-label": str(item.outline.label),
                "data-class": _NOT_XML.sub("\ufffd", item.name),
                "data-status": item.outline.status,
            },
        )
        if math.isfinite(item.outline.confidence):
            path.set("data-confidence", f"{item.outline.confidence:.4f}")
    return ElementTree.tostring(svg, encoding="unicode")

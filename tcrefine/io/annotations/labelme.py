"""labelme's JSON: one file for each image."""

import base64
import io
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from tcrefine.io.annotations.shapes import (
    Drawing,
    Patch,
    Shape,
    Sheet,
    Size,
    as_points,
    circle,
    polygon,
    stated_size,
)
from tcrefine.io.classes import class_name
from tcrefine.io.values.limits import check_size


def _polygon(shape: dict[str, Any], size: Size) -> Patch:
    return polygon([shape["points"]], size)


def _rectangle(shape: dict[str, Any], size: Size) -> Patch:
    points = as_points(shape["points"])
    if len(points) != 2:  # some tools give all four corners
        return polygon([points], size)
    (x0, y0), (x1, y1) = points
    return polygon([[(x0, y0), (x1, y0), (x1, y1), (x0, y1)]], size)


def _circle(shape: dict[str, Any], size: Size) -> Patch:
    if len(points := as_points(shape["points"])) != 2:
        raise ValueError("a circle needs two points: its centre, and one on its rim.")
    return circle(points[0], float(np.hypot(*(points[1] - points[0]))), size)


def _mask(shape: dict[str, Any], _size: Size) -> Patch:
    left, top = as_points(shape["points"]).min(0).astype(int).tolist()
    with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as image:
        check_size(image.size)
        return Patch(top, left, np.array(image if image.mode == "P" else image.convert("L")) > 0)


_COVERS = {
    **dict.fromkeys(("polygon", "oriented_rectangle", "rotation"), _polygon),
    "rectangle": _rectangle,
    "circle": _circle,
    "mask": _mask,
}
_NO_AREA = ("point", "points", "line", "linestrip")


def is_labelme(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("shapes"), list)


def from_labelme(document: Any) -> Drawing:
    shapes, skipped = [], Counter[str]()
    for shape in document["shapes"]:
        kind, group = shape.get("shape_type") or "polygon", shape.get("group_id")
        if kind in _NO_AREA:
            skipped[kind] += 1
        elif kind not in _COVERS:
            raise ValueError(f"the shape type {kind!r} is unknown. Draw it as a polygon.")
        else:
            cover = partial(_COVERS[kind], shape)
            shapes.append(Shape(class_name(shape["label"]), cover, len(shape["points"]), group))
    size = stated_size(document.get("imageHeight"), document.get("imageWidth"))
    notes = tuple(f"shapes of type {kind} have no area, and are left out." for kind in skipped)
    sheet = Sheet(shapes, size, str(document.get("imagePath") or ""), layered=True, notes=notes)
    return Drawing([sheet], [(shape.name, None) for shape in shapes])

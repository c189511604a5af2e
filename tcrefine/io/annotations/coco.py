"""COCO's JSON: one file for a folder of images."""

from functools import partial
from typing import Any

import numpy as np
from pycocotools import mask as coco

from tcrefine.io.annotations.shapes import (
    Drawing,
    Patch,
    Shape,
    Sheet,
    Size,
    as_points,
    check_outline,
    polygon,
    stated_size,
)
from tcrefine.io.classes import IGNORED, class_name


def _polygons(outlines: list[Any], size: Size) -> Patch:
    """As pycocotools fills them, but only within their box."""
    if not isinstance(outlines[0], list):  # one polygon, without the list around it
        outlines = [outlines]
    if any(np.size(outline) % 2 for outline in outlines):
        raise ValueError("a polygon has an odd number of coordinates.")
    rings = [as_points(np.reshape(ring, (-1, 2))) for ring in outlines if np.size(ring) >= 6]
    points = np.concatenate([*rings, np.zeros((0, 2))])
    if np.abs(points).max(initial=0) > 3 * max(size):  # pycocotools would walk all the way there
        return polygon(rings, size)
    corner = np.floor(points.min(0, initial=max(size)) - 1).clip(0).astype(int)
    width, height = np.minimum(np.ceil(points.max(0, initial=0) + 1), size[::-1]) - corner
    if not rings or min(width, height) < 1:
        return Patch(0, 0, np.zeros((0, 0), bool))
    check_outline(sum(np.abs(ring - np.roll(ring, 1, 0)).sum() for ring in rings))
    moved = [(ring - corner).ravel().tolist() for ring in rings]
    inside = coco.decode(coco.merge(coco.frPyObjects(moved, int(height), int(width))))
    return Patch(int(corner[1]), int(corner[0]), inside.astype(bool))


def _unpacked(text: str) -> list[int]:
    """pycocotools does not give the lengths, and decodes too few of them to stale memory."""
    counts: list[int] = []
    value = shift = 0
    for letter in text:
        code = ord(letter) - 48
        if not 0 <= code < 64 or shift > 35:
            raise ValueError("a shape's run lengths are damaged.")
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            value -= (1 << shift) * bool(code & 16)
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts


def _runs(encoded: dict[str, Any], size: Size) -> Patch:
    given, (height, width) = encoded["counts"], size
    counts = np.array(_unpacked(given) if isinstance(given, str) else given, float)
    if tuple(encoded["size"]) != size or counts.sum() != height * width or counts.min() < 0:
        raise ValueError(f"a shape's run lengths do not fill its image of {width} x {height}.")
    # Only the columns from its first pixel to its last are decoded.
    ends = counts.cumsum().astype(np.int64)
    left, right = ends[0] // height, -(-ends[len(ends) // 2 * 2 - 1] // height)
    lengths = np.diff(ends.clip(left * height, right * height), prepend=left * height)
    inside = np.repeat(np.arange(len(ends)) % 2 == 1, lengths)
    return Patch(0, int(left), inside.reshape(-1, height).T)


def _boxed(_size: Size) -> Patch:
    raise ValueError("an annotation has a box but no segmentation. Export outlines or masks.")


def _shape(name: str, outline: Any) -> Shape:
    if not outline:
        return Shape(name, _boxed, 0)
    if isinstance(outline, dict):
        return Shape(name, partial(_runs, outline), len(outline["counts"]) // 2)
    points = sum(len(ring) if isinstance(ring, list) else 1 for ring in outline) // 2
    return Shape(name, partial(_polygons, outline), points)


def is_coco(document: Any) -> bool:
    return isinstance(document, dict) and all(
        isinstance(document.get(key), list) for key in ("images", "annotations")
    )


def from_coco(document: Any) -> Drawing:
    categories = document.get("categories") or ()
    names = {str(c["id"]): class_name(c.get("name", c["id"])) for c in categories}
    sheets = {
        str(image["id"]): Sheet(
            [], stated_size(image.get("height"), image.get("width")), str(image["file_name"])
        )
        for image in document["images"]
    }
    if len(sheets) < len(document["images"]):
        raise ValueError("two of its images have the same id. Number them apart.")
    used = set()
    # CVAT calls every brush mask a crowd, and some scripts every run-length mask.
    crowds = not all(a.get("iscrowd") for a in document["annotations"])
    for annotation in document["annotations"]:
        if sheet := sheets.get(str(annotation["image_id"])):  # a subset may keep the others'
            used.add(category := str(annotation["category_id"]))
            name = names.setdefault(category, category)
            if crowds and annotation.get("iscrowd") in (1, "1") and "attributes" not in annotation:
                name = IGNORED
            sheet.shapes.append(_shape(name, annotation.get("segmentation")))
    classes = [
        (name, int(key) if key.isdecimal() else None)
        for key, name in names.items()
        if key in used or key != "0"  # some tools list the data set itself as category 0
    ]
    return Drawing(list(sheets.values()), [*classes, (IGNORED, None)], collection=True)

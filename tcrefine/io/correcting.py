"""Contours as a labelme file, for a person to correct."""

import base64
import hashlib
import io
import json
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour
from tcrefine.geometry.polygons import simplified
from tcrefine.io.findings import Findings

_VERSION = "5.0.0"  # of labelme's format
_SEAL = re.compile(rb'(.*), "tcrefine_sha256": "(\w{64})"\}', re.DOTALL)
# The default tolerance is this share of a piece's width, so small objects keep their shape.
_SHARE, _FINEST, _COARSEST = 0.025, 0.4, 1.0


def _cut_open(rings: list[Floats]) -> Floats:
    """One ring, with a cut of no width from each hole's leftmost point straight to the left.

    labelme paints a polygon's edges too, so a cut must cross neither a hole nor the outside.
    """
    whole = rings[0]
    for hole in sorted((ring[:-1] for ring in rings[1:]), key=lambda ring: ring[:, 0].min()):
        hole = np.roll(hole, -int(hole[:, 0].argmin()), axis=0)
        x, y = hole[0]
        # The edges that have the inside on their right run upward.
        edges = np.flatnonzero((whole[:-1, 1] > y) & (whole[1:, 1] <= y))
        (x0, y0), (x1, y1) = whole[edges].T, whole[edges + 1].T
        crossings = x0 + (x1 - x0) * (y - y0) / (y1 - y0)
        nearest = np.where(crossings <= x, crossings, -np.inf).argmax()
        door, after = [(crossings[nearest], y)], edges[nearest] + 1
        whole = np.concatenate([whole[:after], door, hole, hole[:1], door, whole[after:]])
    return whole


def _points(piece: list[Contour], tolerance: float | None) -> list[list[float]]:
    if tolerance is None:
        width = math.sqrt(min(ring.area for ring in piece))
        tolerance = min(max(_SHARE * width, _FINEST), _COARSEST)
    rings = simplified([ring.points + 0.5 for ring in piece], tolerance)
    return list(_cut_open(rings)[:-1].round(2).tolist())


def _opens_in_labelme(image: Path, shape: tuple[int, ...]) -> bool:
    """Whether labelme shows this file as we read it. It turns all but PNG and JPEG into JPEG."""
    with suppress(OSError, ValueError, Image.DecompressionBombError), Image.open(image) as file:
        modes = ("1", "L", "P", "RGB", "RGBA") if image.suffix.lower() == ".png" else ("L", "RGB")
        turn = file.getexif().get(ExifTags.Base.Orientation, 1)
        simple = file.format in ("JPEG", "MPO") or turn == getattr(file, "n_frames", 1) == 1
        size = file.size if turn in (5, 6, 7, 8) else file.size[::-1]
        return simple and file.mode in modes and size == shape and "\\" not in image.name
    return False


def _path_from(folder: Path, image: Path) -> str:
    place = image.parent.resolve() / image.name
    try:
        return Path(os.path.relpath(place, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return place.as_posix()


def as_labelme(
    found: Findings,
    image: Path,
    folder: Path,
    picture: Callable[[], Image.Image],
    tolerance: float | None = None,
) -> str:
    """A file for `folder`. If labelme cannot open the `image`, it holds the `picture`."""
    data = None
    if not _opens_in_labelme(image, found.mask.shape):
        picture().save(stream := io.BytesIO(), "PNG")
        data = base64.b64encode(stream.getvalue()).decode()
    shapes: list[dict[str, Any]] = []
    # labelme paints in order, so small objects come last, and keep the edges that they share.
    for item in sorted(found.objects, key=lambda item: -item.outline.area):
        sure = item.outline.confidence
        shapes += [
            {
                "label": item.name,
                "points": _points(piece, tolerance),
                "group_id": item.number if found.instances else None,
                "description": f"confidence {sure:.2f}" if math.isfinite(sure) else "",
                "shape_type": "polygon",
                "flags": {},
            }
            for piece in item.pieces
        ]
    body = json.dumps(
        {
            "version": _VERSION,
            "flags": {},
            "shapes": shapes,
            "imagePath": _path_from(folder, image),
            "imageData": data,
            "imageHeight": found.mask.shape[0],
            "imageWidth": found.mask.shape[1],
        }
    ).removesuffix("}")
    return f'{body}, "tcrefine_sha256": "{hashlib.sha256(body.encode()).hexdigest()}"}}'


def is_untouched(path: Path) -> bool:
    """Whether the file is one of ours that nobody has saved since."""
    sealed = _SEAL.fullmatch(path.read_bytes())
    return bool(sealed and hashlib.sha256(sealed[1]).hexdigest().encode() == sealed[2])

"""Pictures of a refinement: the input's outline, the skeleton, and the refined contours."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from tcrefine._types import Array, Bools, Floats
from tcrefine.geometry.band import BAND_SHARE, band_width_for
from tcrefine.geometry.contours import Contour, level_lines
from tcrefine.geometry.pieces import find_pieces
from tcrefine.geometry.skeleton import skeleton_of

_INPUT, _SKELETON, _OK, _KEPT = "#ff3b6b", "#ffe14d", "#19ffd2", "#ff9d2e"
_LEGEND = (("input", _INPUT), ("skeleton", _SKELETON), ("geodesic", _OK), ("not ok", _KEPT))
_SMALLEST_SIDE, _LARGEST_SIDE = 900, 3000


def _skeleton_points(labels: Array) -> Floats:
    points: list[Array] = [np.zeros((0, 2))]
    for label in np.unique(labels[labels > 0]):
        for piece in find_pieces(labels == label, lambda area: band_width_for(area, BAND_SHARE))[0]:
            skeleton = skeleton_of(piece.region, round(piece.band_width))
            points.append(np.argwhere(skeleton)[:, ::-1] + piece.origin)
    return np.concatenate(points)


def draw_overlay(
    image: Floats,
    before: Array | None,
    after: Array | None,
    curves: Sequence[Contour | Floats],
    skeleton: Bools | None = None,
) -> Image.Image:
    """Draw on an image (H, W, channels) in [0, 1], enlarged if it is small.

    `before` and `after` are label maps. Unless one is given, the skeleton is that of `after`.
    """
    height, width = image.shape[:2]
    zoom = float(np.clip(max(height, width), _SMALLEST_SIDE, _LARGEST_SIDE)) / max(height, width)
    shown = image[..., :3] if image.shape[2] >= 3 else image[..., [0, 0, 0]]
    picture = Image.fromarray((shown.clip(0, 1) * 215).astype(np.uint8))
    picture = picture.resize((max(1, round(width * zoom)), max(1, round(height * zoom))))
    pen, stroke = ImageDraw.Draw(picture), max(2, max(picture.size) // 600)

    def line(points: Floats, colour: str) -> None:
        pen.line(((points[:, :2] + 0.5) * zoom - 0.5).ravel().tolist(), colour, stroke)

    if before is not None:
        for label in np.unique(before[before > 0]):
            for ring in level_lines((before == label) - np.float32(0.5)):
                line(ring, _INPUT)
    if skeleton is not None or after is not None:
        dots = (
            _skeleton_points(np.asarray(after))
            if skeleton is None
            else np.argwhere(skeleton)[:, ::-1]
        )
        for x, y in dots * zoom:
            pen.rectangle((x, y, x + max(zoom - 1, 1), y + max(zoom - 1, 1)), _SKELETON)
    for curve in curves:
        if isinstance(curve, Contour):
            line(curve.points, _OK if curve.status == "ok" else _KEPT)
        else:
            line(curve, _OK)
    for row, (name, colour) in enumerate(_LEGEND):
        size = 8 * stroke
        pen.text(
            (8, 4 + 1.2 * size * row),
            name,
            colour,
            font_size=size,
            stroke_width=2,
            stroke_fill="black",
        )
    return picture

"""Pictures of a refinement: where the curves started, their skeletons, and where they ended."""

import colorsys
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from tcrefine._types import Array, Bools, Floats
from tcrefine.geometry.band import BAND_SHARE, band_width_for
from tcrefine.geometry.contours import Contour, level_lines
from tcrefine.geometry.pieces import find_pieces
from tcrefine.geometry.skeleton import skeleton_of
from tcrefine.io.colours import COLOURS
from tcrefine.io.records import Record
from tcrefine.io.values.intensities import stretched

Classes = Mapping[int, tuple[str, tuple[int, int, int]]]  # each label's name and colour

_SMALLEST_SIDE, _LARGEST_SIDE = 900, 3000
_DIMMED = 215  # of 255, so that the lines stand out
_TINT = 90
_GAP = 6  # pixels between a volume's planes
_LISTED = 12  # classes in a legend


def _stretched(plane: Array, known: Array) -> Floats:
    sample = known[:: known.size // 1_000_000 | 1].astype(np.float64)
    if not (sample := sample[np.isfinite(sample)]).size:
        return np.zeros(plane.shape, np.float32)
    low, high = np.percentile(sample, [0.2, 99.8])
    if low == high:  # all but a few pixels are the same
        low, high = sample.min(), sample.max()
    return np.nan_to_num(stretched(plane, low, high))


def shown(image: Record, part: tuple[slice | int, ...] = ()) -> Floats:
    """A picture, or a `part` of a volume, in [0, 1]. Deep channels are stretched one by one."""
    values = image.values[part]
    if values.dtype == np.uint8 and not part:
        return image.pixels
    known = np.ones(values.shape[:2], bool) if image.unknown is None else ~image.unknown[part]
    return np.dstack([_stretched(plane, plane[known]) for plane in np.moveaxis(values, 2, 0)])


def as_picture(image: Floats, white: int = 255) -> Image.Image:
    """One channel is grey and three are colours. Of any other number, each gets a hue."""
    count = image.shape[2]
    if count not in (1, 3):
        hues = np.array([colorsys.hsv_to_rgb(n / count, 1, 1) for n in range(count)], np.float32)
        image = image @ (hues / hues.sum(0))
    levels = (image.clip(0, 1) * white + 0.5).astype(np.uint8)
    return Image.fromarray(levels[..., 0] if count == 1 else levels).convert("RGB")


def _regions(labels: Array) -> Iterator[tuple[int, Bools, tuple[int, int]]]:
    """Each label, its mask within its own box, and that box's corner (x, y)."""
    values = np.r_[0, np.unique(labels[labels > 0])]
    index = np.searchsorted(values, labels)
    for number, (rows, columns) in enumerate(ndimage.find_objects(index), 1):
        top, left = max(rows.start - 1, 0), max(columns.start - 1, 0)
        box = index[top : rows.stop + 1, left : columns.stop + 1]
        yield int(values[number]), box == number, (left, top)


def outlines_of(labels: Array) -> list[Floats]:
    return [
        ring + corner
        for _, mask, corner in _regions(labels)
        for ring in level_lines(mask - np.float32(0.5))
    ]


def _skeleton_points(labels: Array) -> Array:
    points: list[Array] = [np.zeros((0, 2))]
    for _, mask, corner in _regions(labels):
        for piece in find_pieces(mask, lambda area: band_width_for(area, BAND_SHARE))[0]:
            skeleton = skeleton_of(piece.region, round(piece.band_width))
            points.append(np.argwhere(skeleton)[:, ::-1] + piece.origin + corner)
    return np.concatenate(points)


def _font(size: int) -> ImageFont.FreeTypeFont:
    """Pillow's own font has no letters beyond ASCII, which classes' names may."""
    return ImageFont.truetype(str(files("matplotlib") / "mpl-data/fonts/ttf/DejaVuSans.ttf"), size)


class Canvas:
    """An image (H, W, channels) in [0, 1] with its longer side at `side`, and what is on it."""

    def __init__(self, image: Floats, side: float, spacing: Sequence[float] = (1, 1)) -> None:
        height, width = image.shape[:2]
        extent = (width * spacing[1], height * spacing[0])
        size = [max(1, round(n * side / max(extent))) for n in extent]
        self.picture = as_picture(image, _DIMMED).resize((size[0], size[1]))
        self._zoom = np.divide(size, (width, height))
        self._pen, self._stroke = ImageDraw.Draw(self.picture), max(2, int(side) // 600)
        self._legend: dict[str, str | tuple[int, int, int]] = {}

    def lines(self, lines: Sequence[Floats], role: str, name: str | None = None) -> None:
        for points in lines:
            placed = (points[:, :2] + 0.5) * self._zoom - 0.5
            self._pen.line(placed.ravel().tolist(), COLOURS[role], self._stroke)
            self._legend[name or role] = COLOURS[role]

    def curves(self, curves: Sequence[Contour | Floats]) -> None:
        for curve in curves:
            if isinstance(curve, Contour):
                self.lines([curve.points], "curve" if curve.status == "ok" else "not ok")
            else:
                self.lines([curve], "curve")

    def skeleton(self, points: Array) -> None:
        side = max(self._zoom[0] - 1, 1)
        for x, y in points * self._zoom:
            self._pen.rectangle((x, y, x + side, y + side), COLOURS["skeleton"])
            self._legend["skeleton"] = COLOURS["skeleton"]

    def tint(self, labels: Array, classes: Classes) -> None:
        rows, columns = (
            ((np.arange(size) + 0.5) / zoom).astype(int)
            for size, zoom in zip(self.picture.size[::-1], self._zoom[::-1], strict=True)
        )
        listed = 0
        for label, mask, corner in _regions(labels[np.ix_(rows, columns)]):
            if label in classes:
                name, colour = classes[label]
                self.picture.paste(colour, corner, Image.fromarray(mask * np.uint8(_TINT)))
                if (listed := listed + 1) <= _LISTED:
                    self._legend[f"class {' '.join(name.split())[:30]}"] = colour

    def append(self, other: "Canvas") -> None:
        """Put another to the right of this one. Nothing more can be drawn after that."""
        parts = self.picture, other.picture
        height = max(part.height for part in parts)
        self.picture = Image.new("RGB", (parts[0].width + _GAP + parts[1].width, height))
        for part, left in zip(parts, (0, parts[0].width + _GAP), strict=True):
            self.picture.paste(part, (left, (height - part.height) // 2))
        self._legend |= other._legend

    def with_legend(self) -> Image.Image:
        """The legend lies in the top left corner. A picture too narrow for it is padded."""
        size = 8 * self._stroke
        step, font = size * 5 // 4, _font(size)
        longest = max(map(font.getlength, self._legend), default=0)
        needed = (round(longest) + step + 16, step * len(self._legend) + 8)
        width, height = map(max, self.picture.size, needed)
        picture = self.picture.crop((0, 0, width, height))
        pen = ImageDraw.Draw(picture)
        for row, (name, colour) in enumerate(self._legend.items()):
            top = 4 + step * row
            pen.rectangle((8, top + 3, 5 + size, top + size), colour, "black")
            pen.text((8 + step, top), name, font=font, stroke_width=2, stroke_fill="black")
        return picture


def draw_overlay(
    image: Floats,
    before: Array | None,
    after: Array | None,
    curves: Sequence[Contour | Floats],
    skeleton: Bools | None = None,
    *,
    classes: Classes | None = None,
    before_name: str = "start",
) -> Image.Image:
    """Draw on an image (H, W, channels) in [0, 1], enlarged if it is small.

    `before` and `after` are label maps; the `classes` in `after` are tinted. Unless one is given,
    the skeleton is that of `before`.
    """
    canvas = Canvas(image, min(max(*image.shape[:2], _SMALLEST_SIDE), _LARGEST_SIDE))
    if classes and after is not None:
        canvas.tint(after, classes)
    if before is not None:
        canvas.lines(outlines_of(before), "start", before_name)
    if skeleton is not None:
        canvas.skeleton(np.argwhere(skeleton)[:, ::-1])
    elif before is not None and after is not None:
        canvas.skeleton(_skeleton_points(before))
    canvas.curves(curves)
    return canvas.with_legend()


def _upright(plane: Array) -> Array:
    return plane[::-1, ::-1].swapaxes(0, 1)


def three_planes(
    image: Record,
    before: Array | None,
    after: Array,
    classes: Classes | None,
    side: int,
    before_name: str = "start",
) -> Canvas:
    """A volume's fullest axial, coronal and sagittal slices, side by side and to one scale.

    They are shown as radiologists read them: the patient's right, or front, is on the left.
    """
    given, image = image, image.across(2)
    before = None if before is None else image.from_stored(given.as_stored(before))
    after = image.from_stored(given.as_stored(after))
    assert image.spacing is not None
    extent = np.multiply(image.shape, image.spacing)
    canvases = []
    for axis in (2, 1, 0):
        others = [a for a in range(3) if a != axis]
        areas = np.count_nonzero(after, axis=tuple(others))
        part: list[slice | int] = [slice(None)] * 3
        part[axis] = int(areas.argmax()) if areas.any() else len(areas) // 2
        spacing = [image.spacing[a] for a in reversed(others)]
        longer = side * extent[others].max() / extent.max()
        canvases.append(canvas := Canvas(_upright(shown(image, tuple(part))), longer, spacing))
        if classes:
            canvas.tint(_upright(after[*part]), classes)
        if before is not None:
            canvas.lines(outlines_of(_upright(before[*part])), "start", before_name)
        canvas.curves(outlines_of(_upright(after[*part])))
    for canvas in canvases[1:]:
        canvases[0].append(canvas)
    return canvases[0]

"""A folder's results, least sure first, as a table and as one self-contained page."""

import base64
import io
import math
from collections.abc import Iterable
from typing import NamedTuple

import jinja2
from PIL import Image

from tcrefine.io.colours import COLOURS
from tcrefine.io.overlay import Canvas
from tcrefine.io.tables import as_csv

THUMBNAIL = 360  # pixels a side
_BYTES = 12_000  # the most for one picture or plane
_PICTURES = 1500  # the most on a page; surer results are listed without one
_LEGEND = {
    "curve": "the result",
    "start": "where its curve started",
    "not ok": "no curve was found, so the start is kept",
}


class Entry(NamedTuple):
    file: str
    confidence: float = 0.0
    objects: int | None = None
    not_ok: int | None = None  # contours for which no curve was found
    mask: str = ""  # its file's name
    error: str = ""  # why there is no result
    broken: str = ""  # how it breaks a shape that its model promises
    picture: str = ""  # WebP, in base64
    planes: int = 1  # that the picture shows


def thumbnail(canvas: Canvas) -> str:
    most = _BYTES * math.ceil(canvas.picture.width / THUMBNAIL)
    picture, quality = canvas.picture, 75
    while True:
        picture.save(stream := io.BytesIO(), "WEBP", quality=quality, method=2)
        if stream.tell() <= most:
            return base64.b64encode(stream.getvalue()).decode()
        if quality == 40:
            width, height = (max(1, side * 4 // 5) for side in picture.size)
            picture = canvas.picture.resize((width, height), Image.Resampling.BILINEAR)
        quality = 40


def _in_order(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda e: (not e.error, not e.broken, e.confidence, e.file))


def review_table(entries: Iterable[Entry]) -> str:
    """Failed files come first, with a confidence of 0 and their error. Broken shapes follow."""
    columns = Entry._fields[:-2]
    rows = [{name: getattr(entry, name) for name in columns} for entry in _in_order(entries)]
    return as_csv(rows, columns)


def review_page(entries: Iterable[Entry]) -> str:
    ordered = _in_order(entries)
    pages = jinja2.Environment(loader=jinja2.PackageLoader("tcrefine.io", ""), autoescape=True)
    return pages.get_template("review.html").render(
        failed=[entry for entry in ordered if entry.error],
        results=[entry for entry in ordered if not entry.error],
        pictures=_PICTURES,
        legend={text: COLOURS[role] for role, text in _LEGEND.items()},
    )

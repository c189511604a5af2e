"""Labels that annotation tools write as JSON. A file's content tells which tool's it is.

One image of a COCO file has the path `<file>/<the image's name>`.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from tcrefine.io.annotations.coco import from_coco, is_coco
from tcrefine.io.annotations.geojson import from_geojson, is_geojson
from tcrefine.io.annotations.labelme import from_labelme, is_labelme
from tcrefine.io.annotations.shapes import Drawing, Sheet, painted
from tcrefine.io.classes import Claim, folder_numbers, names_of, numbered
from tcrefine.io.documents import load_json
from tcrefine.io.listings import Stamp, stamp
from tcrefine.io.rasters import Raster

_DIALECTS = ((is_labelme, from_labelme), (is_coco, from_coco), (is_geojson, from_geojson))


class Summary(NamedTuple):
    images: tuple[str, ...] = ()
    classes: frozenset[Claim] = frozenset()
    collection: bool = False
    foreign: bool = False  # sound JSON that holds something else
    damaged: bool = False


class _Foreign(ValueError):
    pass


@contextmanager
def _well_formed() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"an entry lacks {error}.") from None
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"an entry has the wrong form ({error}).") from None


def _relative(image: str) -> str:
    """A path from any system, as one that cannot lead out of a folder."""
    return "/".join(p for p in re.split(r"[\\/:\0]", image) if p.strip(".")) or "unnamed"


@lru_cache(4)
def _parsed(path: Path, _stamp: Stamp) -> tuple[Drawing, dict[str, list[Sheet]]]:
    document = load_json(path)
    for matches, convert in _DIALECTS:
        if matches(document):
            with _well_formed():
                drawing = convert(document)
            by_image: dict[str, list[Sheet]] = {}
            for sheet in drawing.sheets:
                by_image.setdefault(_relative(sheet.image), []).append(sheet)
            return drawing, by_image
    raise _Foreign("it is JSON of another kind. Export it in one of those.")


@lru_cache(2**16)
def _summary(path: Path, changed: Stamp) -> Summary:
    try:
        drawing, by_image = _parsed(path, changed)
    except _Foreign:
        return Summary(foreign=True)
    except Exception:  # its cause is given when it is read
        return Summary(damaged=True)
    images = tuple(by_image) if drawing.collection else (drawing.sheets[0].image,)
    return Summary(images, frozenset(drawing.classes), drawing.collection)


def summary(path: Path) -> Summary:
    return _summary(path, stamp(path)) if path.is_file() else Summary(damaged=True)


def entries(path: Path) -> list[Path]:
    """A path for each image that the file labels."""
    found = summary(path)
    return [path / image for image in found.images] if found.collection else [path]


def holder(path: Path) -> Path:
    """The file on disk that holds an entry; any other path itself."""
    if path.exists():
        return path
    files = (p for p in path.parents if p.suffix.lower() == ".json" and p.is_file())
    return next(files, path)


def _claims(path: Path) -> frozenset[Claim]:
    found = summary(path)
    return frozenset() if found.collection else found.classes


def read_drawing(path: Path, shape: tuple[int, ...]) -> Raster:
    file = holder(path)
    drawing, by_image = _parsed(file, stamp(file))
    sheets = drawing.sheets if path == file else by_image.get(path.relative_to(file).as_posix(), [])
    if len(sheets) != 1:
        raise ValueError(f"it lists {len(sheets)} images that could be meant, and needs one.")
    sheet = sheets[0]
    if drawing.collection:
        numbers = numbered(drawing.classes)
    else:
        numbers = folder_numbers(file, (".json", ".geojson"), _claims)
    size = sheet.size or ((shape[0], shape[1]) if shape else None)
    if size is None and sheet.shapes and sheet.extent == (1, 1):
        raise ValueError("it does not give its image's size. Add that, or give the image too.")
    with _well_formed():
        labels, objects, empty = painted(sheet, size or sheet.extent, numbers)
    if empty and empty == len(sheet.shapes):
        raise ValueError(
            "none of its shapes covers a pixel of the image. Their points must be in its pixels."
        )
    notes = sheet.notes + ("a shape covers no pixel of the image, and is left out.",) * bool(empty)
    return Raster(
        labels,
        names=names_of(numbers),
        objects=objects,
        notes=notes,
        upright=not drawing.collection and size == shape,  # those tools show it as displayed
        sized=size is not None,
    )

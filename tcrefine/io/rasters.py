"""What an image file stores, and what it says about showing it."""

import gzip
import io
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal, NamedTuple

from PIL import Image, UnidentifiedImageError

from tcrefine._types import Array, Bools
from tcrefine.io.places import Grid, Place
from tcrefine.io.values.limits import MAX_PIXELS

# What a third axis holds: a picture's colours, other planes of one picture, or separate pictures.
Planes = Literal["colours", "channels", "pages"]
MOST_MODALITIES = 8  # a longer fourth axis of a scan is time
TIMED = "it holds frames in time. Save each frame as a file of its own."
_CHUNK = 2**24  # bytes


class Raster(NamedTuple):
    """A file's stored values, turned the way that it is displayed."""

    values: Array  # (H, W) or (H, W, slices), perhaps with planes last; a palette's indices
    alpha: Array | None = None
    palette: Array | None = None  # (N, 4), uint8 RGBA
    planes: Planes = "colours"
    peak: int | None = None  # the largest value that it could store, if its type does not say
    inverted: bool = False  # whether 0 is displayed as white
    orientation: int = 1  # the EXIF turn that was applied
    lossy: bool = False
    spacing: tuple[float, ...] | None = None  # in millimetres, along each spatial axis
    volume: bool = False  # whether the third axis is slices
    place: Place | None = None
    unknown: Bools | None = None  # where the file says that it has no data
    absolute: bool = False  # whether its values are in units that hold for every file
    names: Mapping[int, str] | None = None  # of its labels, if the format says that it holds labels
    objects: Array | None = None  # a number for each, if the format keeps them apart
    upright: bool = False  # whether it is known to match its image as displayed
    sized: bool = True  # whether its shape is its image's; a drawing may not say
    notes: tuple[str, ...] = ()  # what the user should know of how it was read


def on_grid(values: Array, grid: Grid, planes: Planes = "channels") -> Raster:
    """From values (i, j, k) or (i, j, k, planes) in a file's own order."""
    values = grid.from_stored(values)
    if values.ndim == 4 and values.shape[3] == 1:
        values = values[..., 0]
    if values.shape[2] == 1:
        return Raster(values[:, :, 0], planes=planes, spacing=grid.spacing[:2], place=grid)
    return Raster(values, planes=planes, spacing=grid.spacing, volume=True, place=grid)


def check_held(declared: int, held: int) -> None:
    """Compare two numbers of bytes, before memory is taken for the first."""
    if held < declared:
        raise ValueError(
            f"its header declares {declared:,} bytes, but it holds at most {held:,}. It is cut "
            "off or damaged; copy it again."
        )


def inflated(stream: IO[bytes] | io.BufferedIOBase, least: int, most: int) -> io.BytesIO:
    """All of a compressed stream, so that its checksum is verified, if it has the declared size."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if content.tell() >= most + _CHUNK:
            raise ValueError("it holds far more than its header declares. Save it again.")
        content.write(chunk)
    check_held(least, content.tell())
    content.seek(0)
    return content


def known_orientation(tag: object) -> int:
    """Cameras write 0, and other values that EXIF does not define, for no turn."""
    return int(tag) if isinstance(tag, int) and 1 <= tag <= 8 else 1


def turned(values: Array, orientation: int) -> Array:
    """Apply an EXIF orientation, 1 to 8."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    return values[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


def split_alpha(values: Array, has_alpha: bool) -> tuple[Array, Array | None]:
    if not has_alpha:
        return values, None
    return values[..., 0] if values.shape[2] == 2 else values[..., :-1], values[..., -1]


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one error that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} is over the limit of {MAX_PIXELS // 10**6} million pixels. Shrink it."
        ) from None
    except UnidentifiedImageError:
        raise ValueError(
            f"Cannot read {path} as {kind}: it is damaged, or in another format."
        ) from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(
            f"Cannot read {path} as {kind}: it is damaged or cut off ({error}). Copy it again."
        ) from None
    except Exception as error:  # decoders raise many types on damaged data
        cause = " ".join(str(error).split())[:400] or f"it is damaged ({type(error).__name__})."
        raise ValueError(f"Cannot read {path} as {kind}: {cause}") from None

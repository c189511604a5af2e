"""NRRD files, and 3D Slicer's segmentations in them."""

import bz2
import gzip
import io
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import nrrd
import numpy as np
from nibabel.affines import voxel_sizes

from tcrefine._types import Array
from tcrefine.io.classes import Claim, class_name, folder_numbers, names_of
from tcrefine.io.formats.units import millimetres
from tcrefine.io.places import LPS, Grid
from tcrefine.io.rasters import (
    MOST_MODALITIES,
    TIMED,
    Planes,
    Raster,
    check_held,
    inflated,
    on_grid,
)
from tcrefine.io.values.labels import distinct
from tcrefine.io.values.limits import MAX_VOXELS, check_size

_LONGEST_HEADER = 2**24  # bytes
_UNPACKERS: dict[str, Any] = {
    "gzip": gzip.open,
    "gz": gzip.open,
    "bzip2": bz2.open,
    "bz2": bz2.open,
}
_SPATIAL = ("domain", "space", "???", "none")
_FLIPS = {"ras": (1, 1, 1), "las": (-1, 1, 1)}  # ITK takes every other space as LPS
# All that an output takes from its input's header. The rest can name the patient.
_OF_SPACE = ("space", "space dimension", "space origin", "space units")
_OF_AXES = ("space directions", "spacings", "units")


class _Segment(NamedTuple):
    name: str
    layer: int
    value: int | None  # None where a layer is all one segment


def _header(stream: IO[bytes]) -> dict[str, Any]:
    """pynrrd would drop the letters of a name that are not ASCII."""
    lines: list[str] = []
    while (line := stream.readline(_LONGEST_HEADER)).strip():
        if stream.tell() >= _LONGEST_HEADER or not (lines or line.startswith(b"NRRD")):
            raise ValueError("it is damaged, or in another format.")
        lines.append(line.decode(errors="replace"))
    header = dict(nrrd.read_header(lines or [""]))
    if missing := {"sizes", "type", "encoding"} - {*header}:
        raise ValueError(f"its header lacks {' and '.join(sorted(missing))}. It is cut off.")
    return header


def _data_file(path: Path, header: dict[str, Any]) -> Path | None:
    name = header.pop("data file", None) or header.pop("datafile", None)
    if name is None:
        return None
    file = path.parent / name
    if file.parent != path.parent or not file.is_file():
        raise ValueError(f"its data file {name!r} must be one file, beside it. Save it as .nrrd.")
    return file


def detached_data(path: Path) -> Path | None:
    """The file that holds the voxels of a .nhdr header."""
    if path.suffix.lower() != ".nhdr":
        return None
    with path.open("rb") as stream:
        return _data_file(path, _header(stream))


def _voxels(stream: IO[bytes], header: dict[str, Any], held: int) -> Array:
    count, encoding = math.prod(header["sizes"].tolist()), header["encoding"].lower()
    if max(header.get(key, 0) for key in ("line skip", "lineskip")) > held:
        raise ValueError("it skips more lines than it has.")
    if encoding not in _UNPACKERS:
        check_held(count, held)
        return np.asarray(nrrd.read_data(header, stream))
    # pynrrd would unpack any amount, and accept a stream that ends before its checksum.
    for _ in range(header.pop("line skip", 0) or header.pop("lineskip", 0)):
        stream.readline()
    with _UNPACKERS[encoding](stream) as unpacked, inflated(unpacked, count, 8 * count) as content:
        return np.asarray(nrrd.read_data(header | {"encoding": "raw"}, content))


def _plane_axis(header: dict[str, Any], shape: tuple[int, ...]) -> int | None:
    """The axis that is not in space: by its tags, or else the shorter outer one of four."""
    kinds = header.get("kinds") or ["domain"] * len(shape)
    steps = header.get("space directions", header.get("spacings", np.ones(len(shape))))
    blank = [step is None or bool(np.isnan(step).all()) for step in steps]
    others = [
        axis
        for axis, kind in enumerate(kinds)
        if kind.lower() not in _SPATIAL or (blank[axis] and not all(blank))
    ]
    if not others and len(shape) == 4:
        others = [0 if shape[0] < shape[3] else 3]
    if len(others) > 1 or len(shape) - len(others) not in (2, 3):
        raise ValueError(f"its shape is {shape}. Save each picture or 3D volume by itself.")
    return others[0] if others else None


def _grid(geometry: dict[str, Any], shape: tuple[int, ...]) -> Grid:
    affine, directions = np.eye(4), geometry.get("space directions")
    if directions is None:
        steps = np.nan_to_num(geometry.get("spacings", []), nan=1)
        affine[range(len(steps)), range(len(steps))] = steps
    else:
        vectors = np.array(directions, float)[:, :3].T
        affine[: len(vectors), : vectors.shape[1]] = vectors
        if vectors.shape[1] == 2:
            normal = np.cross(affine[:3, 0], affine[:3, 1])
            affine[:3, 2] = normal / np.linalg.norm(normal)
        origin = geometry.get("space origin", [])[:3]
        affine[: len(origin), 3] = origin
        words = geometry.get("space", "").lower().split("-")
        space = "".join(word[:1] for word in words) if len(words) > 1 else words[0]
        affine = np.diag([*_FLIPS.get(space[:3], (-1, -1, 1)), 1]) @ affine
    unit = millimetres((geometry.get("space units") or geometry.get("units") or [""])[0]) or 1
    grid = Grid.of(affine, shape, stated=directions is not None, unit=unit, columns_first=True)
    return replace(grid, header=geometry)


def _segments(header: dict[str, Any]) -> list[_Segment]:
    keys = {int(m[1]) for key in header if (m := re.fullmatch(r"Segment(\d+)_(?:Name|ID)", key))}
    segments = []
    for n in sorted(keys):
        name, layer, value = (
            header.get(f"Segment{n}_{k}") for k in ("Name", "Layer", "LabelValue")
        )
        layer = int(layer or 0) if layer or value else n
        segments.append(
            _Segment(class_name(name or header.get(f"Segment{n}_ID")), layer, value and int(value))
        )
    return segments


def _claims(path: Path) -> list[Claim]:
    with path.open("rb") as stream:
        return [(segment.name, segment.value) for segment in _segments(_header(stream))]


def _segmentation(path: Path, layers: Array, segments: list[_Segment], grid: Grid) -> Raster:
    """One label for each name. Where layers overlap, the smaller segment lies on top."""
    if max(segment.layer for segment in segments) >= layers.shape[3]:
        raise ValueError("a segment lies in a layer that it does not hold.")

    def inside(segment: _Segment) -> Array:
        layer = layers[..., segment.layer]
        return np.asarray(layer != 0 if segment.value is None else layer == segment.value)

    areas = [np.count_nonzero(inside(segment)) for segment in segments]
    objects = np.zeros((*layers.shape[:3], 1), np.min_scalar_type(len(segments)))
    for n in np.argsort(areas)[::-1].tolist():
        objects[inside(segments[n])] = n + 1
    notes = ["its segments overlap, so the smaller takes each shared voxel."] * bool(
        sum(areas) > np.count_nonzero(objects)
    )
    if sum(areas) < np.count_nonzero(layers):
        notes.append("some of its voxels belong to no segment, and are left out.")
    numbers = folder_numbers(path, (".nrrd", ".nhdr"), _claims)
    labels = np.array([0, *(numbers[segment.name] for segment in segments)], np.int32)
    raster = on_grid(objects, grid)
    return raster._replace(
        values=labels[raster.values],
        objects=raster.values * (labels > 0)[raster.values],
        names=names_of(numbers),
        notes=tuple(notes),
    )


def read_nrrd(path: Path, _shape: tuple[int, ...]) -> Raster:
    with path.open("rb") as stream:
        header = _header(stream)
        shape = tuple(header["sizes"].tolist())
        if min(shape) < 1:
            raise ValueError(f"its shape is {shape}, which holds nothing.")
        check_size(shape, MAX_VOXELS)
        axis, file = _plane_axis(header, shape), _data_file(path, header)
        with file.open("rb") if file else stream as data:
            values = _voxels(data, header, (file or path).stat().st_size)
    if values.dtype.kind not in "uif":
        raise ValueError(f"its voxels are {header['type']}, not plain numbers.")
    spatial = [n for n in range(len(shape)) if n != axis]
    geometry = {key: header[key] for key in _OF_SPACE if key in header}
    geometry |= {key: [header[key][n] for n in spatial] for key in _OF_AXES if key in header}
    values = values[..., None] if axis is None else np.moveaxis(values, axis, -1)
    values = values if len(spatial) == 3 else values[:, :, None]
    grid = _grid(geometry | {"dimension": len(spatial)}, values.shape[:3])
    if segments := _segments(header):
        return _segmentation(path, values, segments, grid)
    kind = "" if axis is None else header.get("kinds", [""] * 4)[axis].lower()
    # 3D Slicer's sequences have an index for their frames.
    if (kind == "time" or f"axis {axis} index type" in header) and values.shape[3] > 1:
        raise ValueError(TIMED)
    planes: Planes = "colours" if kind.startswith("rgb") else "channels"
    planes = "pages" if kind in ("", *_SPATIAL) and values.shape[3] > MOST_MODALITIES else planes
    raster = on_grid(values[..., :3] if planes == "colours" else values, grid, planes)
    measured = raster.volume or {"space directions", "spacings"} & {*header}
    return raster if measured else raster._replace(spacing=None)


def _geometry(grid: Grid) -> dict[str, Any]:
    if isinstance(grid.header, dict):
        return dict(grid.header)
    if not grid.placed and (np.diag(grid.stored_affine) > 0).all():
        return {"dimension": 3, "spacings": list(voxel_sizes(grid.stored_affine))}
    *directions, origin = (LPS @ grid.stored_affine)[:3].T
    space = {"space": "left-posterior-superior", "space origin": origin}
    return space | {"dimension": 3, "space directions": directions}


def _segment_lines(path: Path, raster: Raster) -> bytes:
    named = raster.names or path.name.lower().endswith(".seg.nrrd")
    if not named or raster.values.dtype.kind == "f":
        return b""
    lines = []
    for n, label in enumerate(v for v in distinct(raster.values).tolist() if v > 0):
        name = " ".join((raster.names or {}).get(label, str(label)).split())
        fields = {"ID": f"Segment_{label}", "Name": name, "LabelValue": label, "Layer": 0}
        lines += [f"Segment{n}_{key}:={value}\n" for key, value in fields.items()]
    return "".join(lines).encode(errors="replace")


def write_nrrd(path: Path, raster: Raster) -> None:
    """With the axes and geometry of its source, and nothing else of it."""
    grid = raster.place
    assert isinstance(grid, Grid)
    values = grid.as_stored(raster.values if raster.volume else raster.values[:, :, None])
    header = _geometry(grid)
    rank = header.pop("dimension")
    values = values if rank == 3 else values[:, :, 0]
    header["kinds"] = ["domain"] * rank
    if values.ndim > rank:
        values = np.moveaxis(values, -1, 0)
        blanks = {"kinds": "list", "spacings": np.nan, "units": ""}
        header |= {key: [blank, *header[key]] for key, blank in blanks.items() if key in header}
        if steps := header.get("space directions"):
            header["space directions"] = [np.full(len(steps[0]), np.nan), *steps]
    if "space directions" in header:
        header["space directions"] = np.array(header["space directions"])
    with io.BytesIO() as stream:
        nrrd.write(stream, values, header, compression_level=6)
        head, data = stream.getvalue().split(b"\n\n", 1)
    # pynrrd writes only ASCII.
    path.write_bytes(head + b"\n" + _segment_lines(path, raster) + b"\n" + data)

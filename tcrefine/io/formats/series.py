"""Finding DICOM files, and the series that a folder's files make."""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tcrefine.io.listings import Stamp, listing, stamp

ENDINGS = (".dcm", ".dicom", ".ima")
_SAME_DIRECTION = 1e-3


class Sorted(NamedTuple):
    """A folder's DICOM files. Reports and plans are left out, and so are scouts beside others."""

    stacks: list[list[Path]]  # each holds parallel slices of one series
    singles: list[Path]
    damaged: list[Path]


def is_dicom(path: Path) -> bool:
    """By its ending or, since scanners often give none, by its mark."""
    if path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    if path.suffix.lower() in ENDINGS:
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def open_dicom(path: Path, *, pixels: bool) -> Any:
    import pydicom  # it takes a third of a second to import

    file = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
    if "SOPClassUID" not in file and "Rows" not in file:
        raise ValueError(f"{path.name} is damaged, or in another format.")
    if "TransferSyntaxUID" not in file.file_meta:  # the standard's default
        file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return file


@lru_cache(16)
def _sorted(files: tuple[tuple[Path, Stamp], ...]) -> Sorted:
    found = Sorted([], [], [])
    series = defaultdict[Hashable, list[tuple[Any, dict[Path, Hashable]]]](list)
    scouts, studies = list[Path](), dict[Path, object]()
    for path, _ in files:
        try:
            file = open_dicom(path, pixels=False)
            if "Rows" not in file and "Image" not in file.SOPClassUID.name:
                continue
            key = file.get("SeriesInstanceUID"), file.Rows, file.Columns
            place, facing = file.get("ImagePositionPatient"), file.get("ImageOrientationPatient")
            if {"LOCALIZER", "SCOUT"} & {*(file.get("ImageType") or ())}:
                scouts.append(path)
                continue
            if not place or int(file.get("NumberOfFrames") or 1) > 1:
                found.singles.append(path)
                continue
            facing = np.array(facing or (1, 0, 0, 0, 1, 0), float).reshape(6)
            alike = (s for f, s in series[key] if np.abs(f - facing).max() < _SAME_DIRECTION)
            if (slices := next(alike, None)) is None:
                series[key].append((facing, slices := {}))
            slices[path], studies[path] = tuple(map(float, place)), file.get("StudyInstanceUID")
        except Exception:  # pydicom raises many types on damaged data
            found.damaged.append(path)
    for _, slices in (group for groups in series.values() for group in groups):
        if len({*slices.values()}) > 1:
            found.stacks.append([*slices])
        else:
            found.singles.extend(slices)
    # A lone slice beside a volume of the same study only shows where that lies.
    scanned = {studies[stack[0]] for stack in found.stacks}
    singles = [path for path in found.singles if studies.get(path, path) not in scanned]
    return found._replace(singles=singles if singles or found.stacks else scouts)


def sort_dicom(folder: Path) -> Sorted:
    files = filter(is_dicom, listing(folder).paths)
    with warnings.catch_warnings(action="ignore"):
        return _sorted(tuple((path, stamp(path)) for path in files))

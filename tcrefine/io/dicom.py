"""DICOM images: one file, with one frame or many, or a folder's series.

Only the pixels and their geometry are kept, so nothing of a patient can reach an output.
"""

from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.io.places import LPS, Grid
from tcrefine.io.rasters import Raster, check_held, on_grid
from tcrefine.io.series import open_dicom, sort_dicom
from tcrefine.io.values.limits import MAX_VOXELS, check_size

_UNEVEN = 0.2  # of the distance between slices
_CENTIMETRES = 3  # an ultrasound region's unit
# 12-bit and lossless JPEG, and JPEG-LS, for which pydicom needs further packages.
_CODECS = {
    **dict.fromkeys((f"1.2.840.10008.1.2.4.{n}" for n in (51, 57, 70)), "jpeg8_decode"),
    **dict.fromkeys((f"1.2.840.10008.1.2.4.{n}" for n in (80, 81)), "jpegls_decode"),
}


class _Frame(NamedTuple):
    values: Array  # (rows, columns, samples)
    padding: Bools | None
    position: Array | None
    directions: Array | None  # along a row, and down a column
    spacing: tuple[float, ...] | None  # between rows, and between columns
    thickness: float | None
    absolute: bool


def _tag(file: Any, frame: int, group: str, name: str) -> Any:
    """From the frame's own groups, from those that all frames share, or from the file."""
    own = file.get("PerFrameFunctionalGroupsSequence") or []
    for groups in (*own[frame : frame + 1], *(file.get("SharedFunctionalGroupsSequence") or [])):
        for item in groups.get(group) or []:
            if item.get(name) is not None:
                return item.get(name)
    return file.get(name)


def _decoded(file: Any, shape: tuple[int, ...]) -> Array:
    from pydicom.encaps import generate_frames
    from pydicom.pixels.processing import apply_color_lut
    from pydicom.pixels.utils import pixel_array

    syntax = file.file_meta.TransferSyntaxUID
    shown = file.get("PhotometricInterpretation")
    if syntax in _CODECS and shown in ("MONOCHROME1", "MONOCHROME2", "RGB"):
        decode, size = getattr(imagecodecs, _CODECS[syntax]), file.BitsAllocated // 8
        values = np.zeros(shape[: 3 + (shape[3] > 1)], f"u{size}")
        frames = generate_frames(file.PixelData, number_of_frames=shape[0])
        for plane, frame in zip(values, frames, strict=True):
            decode(frame, out=plane)
        spare = file.BitsAllocated - file.BitsStored
        return (values << spare).view(f"{'ui'[file.PixelRepresentation]}{size}") >> spare
    if not syntax.is_compressed and "PixelData" in file:  # 4:2:2 halves the colours
        check_held(int(np.prod(shape[:3])) * file.BitsAllocated // 8, len(file.PixelData or b""))
    try:
        values = pixel_array(file)
    except (RuntimeError, NotImplementedError):
        raise ValueError(
            f"its pixels, stored as {syntax.name}, are damaged or cannot be decoded. Save it "
            "uncompressed."
        ) from None
    if shown == "PALETTE COLOR":
        return np.asarray(apply_color_lut(values, file)[..., :3])
    return np.asarray(values)


def _padding(file: Any, stored: Array) -> Bools | None:
    """Where it pads the scanned area, if with a value that nothing measured comes near."""
    if not isinstance(value := file.get("PixelPaddingValue"), int):
        return None
    value -= 2**16 * (stored.dtype.kind == "i" and value >= 2**15)  # often written as unsigned
    padded = stored == value
    if not padded.any() or padded.all():
        return None
    low, high = float(stored[~padded].min()), float(stored[~padded].max())
    return (
        np.asarray(padded.all(-1)) if max(low - value, value - high) > (high - low) / 10 else None
    )


def _rescaled(file: Any, frame: int, stored: Array) -> Array:
    if file.get("PhotometricInterpretation") == "MONOCHROME1":  # 0 is white
        signed = stored.dtype.kind != "u"
        stored = (-1 if signed else 2**file.BitsStored - 1) - stored
    if file.get("ModalityLUTSequence"):
        from pydicom.pixels.processing import apply_modality_lut

        return np.asarray(apply_modality_lut(stored, file))
    slope, intercept = (
        float(_tag(file, frame, "PixelValueTransformationSequence", name) or default)
        for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    if (slope, intercept) == (1, 0):
        return stored
    values = (stored * slope + intercept).astype(np.float32)
    whole = slope % 1 == intercept % 1 == 0 and stored.dtype.kind != "f"
    return values.astype(np.int16) if whole and np.abs(values).max() < 2**15 else values


def _spacing(file: Any, frame: int) -> tuple[float, ...] | None:
    sizes = _tag(file, frame, "PixelMeasuresSequence", "PixelSpacing")
    sizes = sizes or file.get("ImagerPixelSpacing")
    for region in () if sizes else file.get("SequenceOfUltrasoundRegions") or ():
        if {region.get(f"PhysicalUnits{axis}Direction") for axis in "XY"} == {_CENTIMETRES}:
            sizes = sizes or (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
    sizes = np.broadcast_to(np.array(sizes or 0, float), 2)
    return tuple(sizes.tolist()) if sizes.min() > 0 else None


def _frames(path: Path, copies: int) -> list[_Frame]:
    file = open_dicom(path, pixels=True)
    if file.get("Modality") in ("SEG", "RTSTRUCT"):
        raise ValueError(f"it is a DICOM {file.Modality}. Export it as NIfTI or .seg.nrrd.")
    if not any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat")):
        raise ValueError(f"{path.name} holds no pixels. It is cut off, or is no image.")
    count = int(file.get("NumberOfFrames") or 1)
    shape = (count, file.Rows, file.Columns, file.get("SamplesPerPixel") or 1)
    check_size((count * copies, *shape[1:]), MAX_VOXELS)
    frames = []
    for n, stored in enumerate(_decoded(file, shape).reshape(*shape[:3], -1)):
        position = _tag(file, n, "PlanePositionSequence", "ImagePositionPatient")
        directions = _tag(file, n, "PlaneOrientationSequence", "ImageOrientationPatient")
        between, thickness = (
            _tag(file, n, "PixelMeasuresSequence", name)
            for name in ("SpacingBetweenSlices", "SliceThickness")
        )
        if count > 1 and (offsets := file.get("GridFrameOffsetVector")):  # a dose grid's
            between = offsets[1] - offsets[0]
        units = _tag(file, n, "PixelValueTransformationSequence", "RescaleType")
        frames.append(
            _Frame(
                _rescaled(file, n, stored),
                _padding(file, stored),
                np.array(position, float) if position else None,
                np.array(directions, float).reshape(2, 3) if directions else None,
                _spacing(file, n),
                abs(float(between or thickness or 0)) or None,
                shape[3] == 1 and (file.get("Modality") == "CT" or units == "HU"),
            )
        )
    return frames


def _stacked(frames: list[_Frame]) -> tuple[list[_Frame], Array]:
    """The frames in order along their normal, and the affine of (column, row, frame)."""
    first = frames[0]
    across, down = np.eye(3)[:2] if first.directions is None else first.directions
    height, width = first.spacing or (1, 1)
    normal = np.cross(across, down)
    step = normal * (first.thickness or max(height, width))
    origin = np.zeros(3) if first.position is None else first.position
    places = np.array([origin if frame.position is None else frame.position for frame in frames])
    if np.ptp(places, axis=0).any():
        order = np.argsort(places @ normal, kind="stable")
        frames, places = [frames[n] for n in order], places[order]
        origin, step = places[0], (places[-1] - places[0]) / (len(places) - 1)
        gaps = np.linalg.norm(np.diff(places, axis=0), axis=1)
        if np.linalg.norm(np.diff(places, axis=0) - step, axis=1).max() > _UNEVEN * gaps.mean():
            raise ValueError(
                f"its slices lie from {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some are "
                "missing or repeated. Give each place once, or resample it to NIfTI."
            )
    affine = np.eye(4)
    affine[:3] = np.c_[across * width, down * height, step, origin]
    return frames, affine if first.directions is None else LPS @ affine


def _series(folder: Path) -> tuple[list[Path], tuple[str, ...]]:
    stacks, singles, damaged = sort_dicom(folder)
    if damaged:
        raise ValueError(f"{damaged[0].name} is damaged. Copy it again, or remove it.")
    if len(found := stacks or [[file] for file in singles]) != 1:
        raise ValueError(f"the folder holds {len(found)} series. Give each a folder of its own.")
    return found[0], ("images outside its series are left out.",) * bool(stacks and singles)


def read_dicom(path: Path, _shape: tuple[int, ...]) -> Raster:
    files, notes = _series(path) if path.is_dir() else ([path], ())
    frames, affine = _stacked([frame for file in files for frame in _frames(file, len(files))])
    first = frames[0]
    values = np.stack([frame.values for frame in frames], 2).swapaxes(0, 1)
    grid = Grid.of(
        affine, values.shape[:3], stated=first.directions is not None, columns_first=True
    )
    raster = on_grid(values, grid, "colours")
    if any(frame.padding is not None for frame in frames):
        none = np.zeros(first.values.shape[:2], bool)
        padding = np.dstack([none if frame.padding is None else frame.padding for frame in frames])
        raster = raster._replace(unknown=on_grid(padding.swapaxes(0, 1), grid).values)
    if (
        raster.volume
        and not first.thickness
        and np.array_equal(np.asarray(first.position), np.asarray(frames[-1].position))
    ):
        notes += ("its frames have no place, so they are taken as slices one pixel apart.",)
    spacing = raster.spacing if raster.volume else first.spacing
    return raster._replace(spacing=spacing, absolute=first.absolute, notes=notes)

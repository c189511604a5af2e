"""DICOM images: one file, with one frame or many, or a folder's series.

Only the pixels and their geometry are kept, so nothing of a patient can reach an output.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.io.formats.codecs import plugin_for
from tcrefine.io.formats.series import open_dicom, sort_dicom
from tcrefine.io.places import LPS, Grid
from tcrefine.io.rasters import TIMED, Raster, check_held, on_grid
from tcrefine.io.values.limits import MAX_VOXELS, check_size

_UNEVEN = 0.2  # of the distance between slices
_CENTIMETRES = 3  # an ultrasound region's unit
_GROUPS = ("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation")
_TIMES = ("FrameTime", "FrameTimeVector", "CineRate", "TimeSlotVector", "TimeSliceVector")
_TAGS = (
    *("Modality", "InstanceNumber", "PhotometricInterpretation", "BitsStored"),
    *("PixelPaddingValue", "PixelPaddingRangeLimit", "ModalityLUTSequence", "RescaleType"),
    *("RescaleSlope", "RescaleIntercept", "ImagePositionPatient", "ImageOrientationPatient"),
    *("PixelSpacing", "ImagerPixelSpacing", "SequenceOfUltrasoundRegions"),
    *("SpacingBetweenSlices", "SliceThickness"),
)
_SLICE_VECTOR = 0x00540080  # the one thing that frames may step by, if they have no places


class _Frame(NamedTuple):
    values: Array  # (rows, columns, samples)
    padding: Bools
    tags: Any  # the frame's own, over those of its file
    position: Array


def _tags(file: Any, frame: int) -> Any:
    """Enhanced files keep some in groups, and nuclear medicine under its detector."""
    from pydicom import Dataset

    own = file.get("PerFrameFunctionalGroupsSequence") or []
    groups = (*(file.get("SharedFunctionalGroupsSequence") or []), *own[frame : frame + 1])
    items = [
        item for group in groups for key in _GROUPS for item in group.get(f"{key}Sequence", ())
    ]
    tags = Dataset()
    for part in (*file.get("DetectorInformationSequence", ())[:1], file, *items):
        tags.update(
            {part[key].tag: part[key] for key in _TAGS if key in part and not part[key].is_empty}
        )
    return tags


def _decoded(file: Any, shape: tuple[int, ...]) -> Array:
    from pydicom.pixels.processing import apply_color_lut
    from pydicom.pixels.utils import pixel_array

    syntax = file.file_meta.TransferSyntaxUID
    if not syntax.is_compressed and "PixelData" in file:  # 4:2:2 halves the colours
        check_held(int(np.prod(shape[:3])) * file.BitsAllocated // 8, len(file.PixelData or b""))
    try:
        values = pixel_array(file, decoding_plugin=plugin_for(syntax))
    except (RuntimeError, NotImplementedError):
        raise ValueError(
            f"its pixels, stored as {syntax.name}, are damaged or cannot be decoded. Save it "
            "uncompressed."
        ) from None
    if file.get("PhotometricInterpretation") == "PALETTE COLOR":
        values = apply_color_lut(values, file)[..., :3]
    return np.asarray(values).reshape(*shape[:3], -1)


def _padding(tags: Any, stored: Array) -> Bools:
    """Where it pads the scanned area, if with values that nothing measured comes near."""
    ends = [tags.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    # They are often written as unsigned.
    marks = (
        np.array([end for end in ends if isinstance(end, int)], int).astype(stored.dtype).tolist()
    )
    padded = (stored >= min(marks, default=1)) & (stored <= max(marks, default=0))
    if padded.any() and not padded.all() and len(set(marks)) == 1:
        low, high = float(stored[~padded].min()), float(stored[~padded].max())
        padded &= max(low - marks[0], marks[0] - high) > (high - low) / 10
    return np.asarray(padded.all(-1))


def _rescaled(tags: Any, stored: Array) -> Array:
    """Where 0 is white, the inversion comes last."""
    from pydicom.pixels.processing import apply_modality_lut

    tags.RescaleSlope, tags.RescaleIntercept = (
        tags.get("RescaleSlope") or 1,
        tags.get("RescaleIntercept", 0),
    )
    values = apply_modality_lut(stored, tags)
    if tags.get("PhotometricInterpretation") == "MONOCHROME1":
        ends = np.array([0, 2**tags.BitsStored - 1]) - 2 ** (tags.BitsStored - 1) * (
            stored.dtype.kind == "i"
        )
        values = apply_modality_lut(ends, tags).sum(dtype=float) - values
    for kind in (stored.dtype, np.int16, np.uint16):
        if np.array_equal(narrow := values.astype(kind), values):
            return np.asarray(narrow)
    return np.asarray(values, np.float32)


def _spacings(tags: Any) -> list[Array]:
    """Between rows and between columns, for each scale that the image has."""
    panes = [
        10 * np.abs([region.PhysicalDeltaY, region.PhysicalDeltaX])
        for region in tags.get("SequenceOfUltrasoundRegions") or ()
        if {region.get(f"PhysicalUnits{axis}Direction") for axis in "XY"} == {_CENTIMETRES}
    ]
    if not all(np.allclose(pane, panes[0], rtol=0.01) for pane in panes):
        return panes
    stated = tags.get("PixelSpacing") or tags.get("ImagerPixelSpacing")
    sizes = [np.broadcast_to(np.array(stated, float), 2)] if stated else panes[:1]
    return [size for size in sizes if size.min() > 0]


def _directions(tags: Any) -> Array:
    """Along a row, down a column, and their normal."""
    across, down = np.array(tags.get("ImageOrientationPatient", (1, 0, 0, 0, 1, 0)), float).reshape(
        2, 3
    )
    return np.array([across, down, np.cross(across, down)])


def _thickness(tags: Any) -> float:
    """Only in nuclear medicine does its sign say which way the frames go."""
    step = float(tags.get("SpacingBetweenSlices") or tags.get("SliceThickness") or 0)
    return step if tags.get("Modality") == "NM" else abs(step)


def _offsets(file: Any, tags: Any, count: int) -> Array:
    """Of frames along their normal, from the place that each states."""
    own = file.get("PerFrameFunctionalGroupsSequence")
    if count == 1 or (own and "PlanePositionSequence" in own[0]):
        return np.zeros(count)
    if any(file.get(name) for name in _TIMES):
        raise ValueError(TIMED)
    if vector := file.get("GridFrameOffsetVector") or file.get("SliceLocationVector"):
        return np.array(vector, float) - float(vector[0])
    steps = np.ravel(file.get("FrameIncrementPointer") or _SLICE_VECTOR).tolist()
    if steps != [_SLICE_VECTOR] or not _thickness(tags) or "TotalPixelMatrixRows" in file:
        raise ValueError(
            "its frames have no place in space, so they may be times, views or tiles. Save each "
            "as a file of its own or, if they are slices, as a NIfTI volume."
        )
    return _thickness(tags) * np.arange(count)


def _frames(path: Path, copies: int) -> list[_Frame]:
    file = open_dicom(path, pixels=True)
    if file.get("Modality") in ("SEG", "RTSTRUCT"):
        raise ValueError(f"it is a DICOM {file.Modality}. Export it as NIfTI or .seg.nrrd.")
    if "MOSAIC" in (file.get("ImageType") or ()):
        raise ValueError("it is a mosaic of slices. Convert it to NIfTI, as dcm2niix does.")
    if not any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat")):
        raise ValueError(f"{path.name} holds no pixels. It is cut off, or is no image.")
    count = int(file.get("NumberOfFrames") or 1)
    shape = (count, file.Rows, file.Columns, file.get("SamplesPerPixel") or 1)
    check_size((count * copies, *shape[1:]), MAX_VOXELS)
    offsets, frames = _offsets(file, _tags(file, 0), count), []
    for n, stored in enumerate(_decoded(file, shape)):
        tags = _tags(file, n)
        place = np.array(tags.get("ImagePositionPatient", (0, 0, 0)), float)
        place += offsets[n] * _directions(tags)[2]
        frames.append(_Frame(_rescaled(tags, stored), _padding(tags, stored), tags, place))
    return frames


def _affine(frames: list[_Frame]) -> Array:
    """Of (column, row, frame), for frames in order along their normal, if they are one grid."""
    axes = [
        _directions(f.tags)[:2] * [*_spacings(f.tags), np.ones(2)][0][::-1, None] for f in frames
    ]
    if not np.allclose(axes, axes[0], atol=0.01 * np.abs(axes[0]).max()):
        raise ValueError(
            "its frames differ in orientation or scale, so they are no volume. Save each set of "
            "parallel slices by itself."
        )
    places, normal = np.array([f.position for f in frames]), _directions(frames[0].tags)[2]
    step = normal * (_thickness(frames[0].tags) or np.linalg.norm(axes[0], axis=1).max())
    if len(steps := np.diff(places, axis=0)):
        step, gaps = steps.mean(0), np.abs(steps @ normal)
        if gaps.max() < 1e-4:
            raise ValueError(TIMED)
        if np.linalg.norm(steps - step, axis=1).max() > _UNEVEN * gaps.mean():
            raise ValueError(
                f"its slices lie from {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some are "
                "missing, or repeated in time. Give each place once, or resample it to NIfTI."
            )
    return np.vstack([np.c_[axes[0].T, step, places[0]], (0, 0, 0, 1)])


def read_dicom(path: Path, _shape: tuple[int, ...]) -> Raster:
    files, notes = [path], list[str]()
    if path.is_dir():
        stacks, singles, damaged = sort_dicom(path)
        if damaged:
            raise ValueError(f"{damaged[0].name} is damaged. Copy it again, or remove it.")
        if len(found := stacks or [[file] for file in singles]) != 1:
            raise ValueError(
                f"the folder holds {len(found)} series. Give each a folder of its own."
            )
        files, notes = (
            found[0],
            ["images outside its series are left out."] * bool(stacks and singles),
        )
    given = [frame for file in files for frame in _frames(file, len(files))]
    tags = given[0].tags
    order = np.argsort([frame.position @ _directions(tags)[2] for frame in given], kind="stable")
    if len(files) == 1 and (np.diff(order) < 0).all():  # a file's frames keep their numbers
        order = order[::-1]
    frames, stated = [given[n] for n in order], "ImageOrientationPatient" in tags
    numbers = [(int(given[n].tags.get("InstanceNumber", 0)), n) for n in order]
    values, padding = (np.stack([f[part] for f in frames], 2).swapaxes(0, 1) for part in (0, 1))
    affine = LPS @ _affine(frames) if stated else _affine(frames)
    grid = Grid.of(affine, values.shape[:3], stated=stated, columns_first=True)
    raster = on_grid(values, replace(grid, shuffled=numbers != sorted(numbers)), "colours")
    if len(scales := _spacings(tags)) > 1:
        notes.append("its panes have different scales, so it is measured in pixels.")
    in_units = tags.get("Modality") == "CT" or tags.get("RescaleType") == "HU"
    return raster._replace(
        spacing=raster.spacing if raster.volume or len(scales) == 1 else None,
        unknown=on_grid(padding, grid).values if padding.any() else None,
        absolute=in_units and values.shape[3] == 1,
        notes=tuple(notes),
    )

"""Which of a folder's files make one case: channels and slices do, and a clip's frames do not."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from tcrefine.io.annotations.drawings import entries, summary
from tcrefine.io.formats import bare_name, ending_of, format_of
from tcrefine.io.listings import Listing, listing
from tcrefine.io.names import core_name, mask_words
from tcrefine.io.records import Record

_NUMBERED = re.compile(r"(.+)_(\d{4})")
_NNUNET = ("imagestr", "imagests")
_LABEL_FOLDERS = ("masks", "labels", "annotations")


def label_folders(images: Path) -> list[Path]:
    """The folders beside a folder of images that are named as its labels, likeliest first."""
    images = images if images.name not in ("", "..") else images.resolve()
    if not images.name.lower().startswith("images"):
        return []
    wanted = [word + images.name.lower().removeprefix("images") for word in _LABEL_FOLDERS]
    beside = {path.name.lower(): path for path in listing(images.parent).paths}
    return [beside[name] for name in wanted if name in beside and beside[name].is_dir()]


@lru_cache(8)
def _labelled(images: Listing, places: tuple[Listing, ...]) -> frozenset[str]:
    """The cases that have labels, in these places or among the images."""
    labels = []
    for place in (*places, images):
        for file in filter(ending_of, place.paths):
            if format_of(file).drawn:
                labels += [] if summary(file).foreign else entries(file)
            elif place.source != images.source or mask_words(file):
                labels.append(file)
    return frozenset(core_name(bare_name(file)) for file in labels)


def _label_listings(folder: Path, labels: Path | None) -> tuple[Listing, ...]:
    places = [labels] if labels else label_folders(folder)
    return tuple(listing(place) for place in places)


def _runs(images: Listing) -> dict[str, list[Path]]:
    """Files that are numbered from _0000 on, by the name that they share."""
    numbered = defaultdict[tuple[str, str], dict[int, Path]](dict)
    for file in images.paths:
        match = ending_of(file) and _NUMBERED.fullmatch(bare_name(file))
        if match and not (format_of(file).drawn or format_of(file).series):
            numbered[match[1], ending_of(file)][int(match[2])] = file
    return {
        case: [files[n] for n in sorted(files)]
        for (case, _), files in numbered.items()
        if len(files) > 1 and max(files) == len(files) - 1
    }


def _add_up(files: list[Path], channels: int) -> bool:
    """Whether they give that many channels. The first may be a colour picture, or all may."""
    if len(files) > channels:
        return False
    with suppress(OSError, ValueError):
        raster = format_of(files[0]).raster(files[0])
        first = Record.of_raster(files[0], raster).values.shape[-1]
        return channels in (first + len(files) - 1, first * len(files))
    return len(files) == channels


@lru_cache(8)
def _cases(
    images: Listing, places: tuple[Listing, ...], channels: int | None
) -> dict[Path, list[Path]]:
    runs = _runs(images)
    if channels is not None:
        return {files[0]: files for files in runs.values() if _add_up(files, channels)}
    labelled = _labelled(images, places) if runs else frozenset()
    whole = {
        case: files
        for case, files in runs.items()
        if not any(core_name(bare_name(file)) in labelled for file in files[1:])
    }
    # A case that has no label yet is like those that have one.
    counts = {len(files) for case, files in whole.items() if core_name(case) in labelled}
    nnunet = images.source.name.lower() in _NNUNET
    return {files[0]: files for files in whole.values() if nnunet or len(files) in counts}


def series_files(
    folder: Path, stacks: list[list[Path]], damaged: list[Path], labels: Path | None
) -> list[Path]:
    """The folder itself for its DICOM slices, unless they have labels of their own."""
    slices = [file for stack in stacks for file in stack]
    labelled = _labelled(listing(folder), _label_listings(folder, labels))
    if not slices or any(core_name(bare_name(file)) in labelled for file in slices):
        return slices + damaged
    return [folder]


def channel_groups(
    folder: Path, channels: int | None = None, labels: Path | None = None
) -> dict[Path, list[Path]]:
    """The cases that have a file for each channel, by their first."""
    return _cases(listing(folder), _label_listings(folder, labels), channels)


def channel_files(
    path: Path, channels: int | None = None, labels: Path | None = None
) -> list[Path]:
    """The files of the case that `path` stands for."""
    if not (bare_name(path).endswith("_0000") and path.is_file()):
        return [path]
    return channel_groups(path.parent, channels, labels).get(path, [path])

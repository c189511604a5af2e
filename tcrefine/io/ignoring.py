"""Deciding which of a mask's pixels are unknown: 255 may be the object, a label, or "ignore"."""

import warnings
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from tcrefine._types import Bools
from tcrefine.io.folders import labels_in
from tcrefine.io.lossy import solid_levels
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read_labels
from tcrefine.io.values.labels import IGNORE, VOID, distinct, ignored

Ignore = int | Literal["auto"] | None

_VOC_VOID_COLOUR = 0xE0E0C0
_SAMPLE = 16  # masks


@lru_cache
def _holds_classes(folder: Path, _changed: int) -> bool:
    """Whether the masks that number their classes are as many as those of only 0 and 255."""
    files, numbered, plain = labels_in(folder), 0, 0
    classes: set[int] = set()
    for file in files[:: 1 + len(files) // _SAMPLE]:
        with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
            values = read_labels(file).values
            labels = set(distinct(values).tolist()) - {0} if values.dtype.kind in "ui" else set()
            plain += labels == {VOID}
            if labels - {VOID} and max(labels) <= VOID:
                numbered, classes = numbered + 1, classes | labels
    return len(classes) > 1 and numbered >= plain


def _note(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _beside_labels(mask: Mask, others: set[int], classes: int) -> Bools | None:
    """255 is "ignore", unless it numbers an instance. Doubtful cases get a note."""
    unknown = ignored(mask.values, VOID)
    if unknown is None or classes > 1 or mask.palette is not None:
        return unknown
    if mask.values.dtype.name == "uint16" and others != {1}:
        _note("255 in a 16-bit mask is taken as a label. If it means 'unknown', pass --ignore 255.")
        return None
    # A label that fills no area may be noise.
    solid = mask.volume or solid_levels(mask.values * ~unknown)[1][1:].any()
    if not solid or max(others) >= 50 or unknown.sum() > 0.8 * np.count_nonzero(mask.values):
        _note("255 beside other labels is left as 'ignore'. If it is a class, pass --ignore none.")
    return unknown


def unknown_pixels(
    mask: Mask, ignore: Ignore = "auto", *, classes: int = 1, folder: Path | None = None
) -> Bools | None:
    """Where the mask says "ignore", if it does.

    With only 0 beside it, 255 is the object, unless there are several classes: by the caller's
    count, or in the other masks of its `folder`.
    """
    values = mask.values
    if ignore is None or values.dtype.kind not in "ui":
        return None
    if mask.objects is not None and ignore == "auto":  # it was drawn, so 255 is like any label
        return np.asarray(values == IGNORE) if values.min() == IGNORE else None
    if mask.coloured and ignore in ("auto", VOID):
        return ignored(values, _VOC_VOID_COLOUR)
    labels = set(distinct(values).tolist())
    label, others = VOID if ignore == "auto" else ignore, labels - {0, VOID}
    if label not in labels:
        return None
    if ignore == "auto" and others:
        return _beside_labels(mask, others, classes)
    if label == VOID and not others and classes == 1:
        if not (folder and folder.is_dir() and _holds_classes(folder, folder.stat().st_mtime_ns)):
            return None
        _note(
            "a mask holds only 0 and 255, but others in its folder hold classes, so 255 is "
            "'ignore'. If it is the object, pass --ignore none, or give it a class's number."
        )
    return np.asarray(values == label)

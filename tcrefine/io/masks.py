"""Reading masks however they were saved, and writing results in the same style.

docs/files.md lists the rules, in the order of `_from_raster`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tcrefine._types import Array
from tcrefine.io.classes import are_colours
from tcrefine.io.levels import LARGEST_STRAY, from_numbers
from tcrefine.io.lossy import packed, snap_colours, solid_levels, without_ripple
from tcrefine.io.rasters import Raster, turned
from tcrefine.io.records import Mask, Record, swapped
from tcrefine.io.stacks import border, from_stack
from tcrefine.io.values.intensities import full_range
from tcrefine.io.values.labels import VOID, distinct, relabelled
from tcrefine.io.values.resizing import resize_labels, resize_planes

__all__ = ["Mask", "as_mask", "fit_to", "in_colours", "joined", "same_aspect"]

_SHARP = 0.7
_FAINT = 40  # of 255


def _has_colour(pixels: Array, lossy: bool) -> bool:
    """A faint tint on a bright mask is noise, unless it fills an area."""
    if (pixels == pixels[..., :1]).all():
        return False
    tint = np.ptp(pixels.astype(np.float32), axis=2)
    fills = np.count_nonzero(tint) > LARGEST_STRAY and solid_levels(tint > 0)[1][-1]
    return bool(tint.max() > _FAINT or (not lossy and (fills or pixels.max() <= _FAINT)))


def _from_colours(pixels: Array, kind: str, lossy: bool) -> Mask:
    if pixels.dtype != np.uint8:
        pixels = np.rint(full_range(pixels) * 255).astype(np.uint8)
    levels, solid = solid_levels(packed(pixels))
    if lossy or (len(levels) > 8 and solid.mean() < 0.5):
        pixels, sharpness = snap_colours(pixels)
        if sharpness < 0.3 and kind != "labels":
            raise ValueError(
                "it looks like a photo or a heat map, not a mask. Check the order of the "
                "arguments, or force it with --mask-kind labels."
            )
    elif (smooth := without_ripple(pixels)) is not None:
        pixels = smooth
    labels, background = packed(pixels), 0
    if labels.all():  # without black, the background is what most of the border shows
        values, counts = np.unique(border(labels), return_counts=True)
        background = int(values[counts.argmax()])
    return Mask(swapped(labels, background), coloured=True, background=background)


def _shown_background(indices: Array, palette: Array, kind: str) -> int:
    """0, unless an optimiser has plainly moved the black that surrounds everything from there."""
    edge = border(indices)
    index = int(np.bincount(edge).argmax())
    if index in (0, VOID) or palette[index, :3].any() or not palette[0, :3].any() or indices.all():
        return 0
    if np.mean(edge == index) >= 0.9 or len(distinct(indices)) == 2:
        return index
    if kind == "auto":
        raise ValueError(
            f"its background may be index 0, or the black at index {index}. Pass --mask-kind "
            "labels for the first, or save it in RGB for the second."
        )
    return 0


def _from_palette(indices: Array, palette: Array, kind: str) -> Mask:
    used = distinct(indices)
    colours, opacity = palette[used, :3], palette[used, 3]
    # An optimiser stores soft grey or soft alpha as a list of shades, in any order.
    fading = len(np.unique(opacity)) > 2 and not np.ptp(colours[opacity > 0], axis=0).any()
    if fading or not np.ptp(colours, axis=1).any():
        shades = palette[:, 3 if fading else 0]
        ramp = len(shades) == 256 and (np.abs(np.diff(shades.astype(int))) == 1).all()
        levels = from_numbers(indices if ramp else shades[indices], kind)
        if levels.dtype.kind == "f" or len(distinct(levels)) < len(np.unique(shades[used])):
            return Mask(levels)
    elif kind == "soft":
        return Mask(from_numbers(indices, kind))
    clear = used[(opacity == 0) & ((used != VOID) | (len(used) == 2))]
    if not np.isin(clear, np.r_[0, border(indices)]).any():
        background = _shown_background(indices, palette, kind)
    else:
        background = int(clear[0])
        indices = np.where(np.isin(indices, clear), clear[0], indices)
    return Mask(swapped(indices, background), palette, background=background)


def _from_lossy_grey(values: Array, kind: str) -> Array:
    if 0 < values.max() < 32:
        raise ValueError("lossy compression has destroyed its small labels. Save it as PNG.")
    snapped, sharpness = snap_colours(values[..., None])
    return snapped[..., 0] if sharpness > _SHARP or kind == "labels" else full_range(values)


def _from_volume(values: Array, kind: str) -> Array:
    if values.ndim == 3:
        return from_numbers(values, kind)
    sheet = from_stack(values.reshape(len(values), -1, values.shape[3]), kind)
    return sheet.reshape(*values.shape[:3], *sheet.shape[2:])


def _from_raster(raster: Raster, kind: str) -> Mask:
    values, alpha = raster.values, raster.alpha
    if raster.names is not None:
        names, objects = dict(raster.names), raster.objects
        coloured = are_colours(names.values())
        return Mask(values, coloured=coloured, volume=raster.volume, names=names, objects=objects)
    if raster.volume:
        return Mask(_from_volume(values, kind), volume=True)
    if raster.planes == "pages" and kind != "instances":
        raise ValueError(
            "it is a stack of pages, which may be slices or times. Save one file for each, or a "
            "NIfTI volume. If each page is an object, pass --mask-kind instances."
        )
    if values.ndim == 3 and (
        raster.planes != "colours" or (kind == "instances" and values.max() == 1)
    ):
        if raster.planes != "colours" and alpha is not None:
            values, alpha = np.dstack([values, alpha]), None
        if not (values == values[..., :1]).all():
            return Mask(from_stack(values, kind))
    if raster.palette is not None and values.ndim == 2:
        indices = values.astype(np.uint8) if values.dtype == bool else values
        return _from_palette(indices, raster.palette, kind)
    if alpha is not None and alpha.min() != alpha.max():
        shown = values[alpha > 0]
        if (shown == shown[0]).all() and (not shown[0].any() or (values == shown[0]).all()):
            return Mask(from_numbers(alpha, kind))
        values = values * (alpha > alpha.max() / 2).reshape(*alpha.shape, *[1] * (values.ndim - 2))
    if values.ndim == 3:
        if _has_colour(values, raster.lossy):
            return _from_colours(values[..., :3], kind, raster.lossy)
        values = values[..., 1]
    if raster.lossy and kind != "soft":
        return Mask(_from_lossy_grey(values, kind))
    if raster.peak and kind == "soft":
        values = values / np.float32(raster.peak)
    return Mask(from_numbers(values, kind))


def as_mask(raster: Raster, kind: str, path: Path) -> Mask:
    """`kind` is "labels", "soft" or "instances" where the file alone cannot say."""
    try:
        return replace(_from_raster(raster, kind), turned=raster.upright or raster.orientation != 1)
    except ValueError as error:
        raise ValueError(f"Cannot use {path} as a mask: {error}") from None


def same_aspect(mask: tuple[int, ...], image: tuple[int, ...]) -> bool:
    """Whether one is the other scaled, with the smaller's sides rounded either way."""
    (h, w), (height, width) = sorted((mask[:2], image[:2]))
    return (h - 1) * width < (w + 1) * height and (w - 1) * height < (h + 1) * width


def fit_to(mask: Mask, picture: Record, frame: str = "auto") -> Mask:
    """Turn and resize a mask to lie on its image as displayed.

    `frame` says whether a mask with no EXIF of its own was made on the image as "displayed" or as
    "stored", where the shapes cannot tell.
    """
    values, objects, shape = mask.values, mask.objects, picture.shape
    if picture.orientation != 1 and not mask.turned:
        stored = turned(values, picture.orientation)
        as_displayed, as_stored = (same_aspect(v.shape, shape) for v in (values, stored))
        if frame == "auto" and as_displayed and as_stored:
            raise ValueError(
                "The image has an EXIF rotation and its mask has none, so the mask may match it "
                "either way. Say which with --mask-frame displayed or --mask-frame stored."
            )
        if frame == "stored" or (frame == "auto" and as_stored and not as_displayed):
            values = stored
            objects = None if objects is None else turned(objects, picture.orientation)
    if not same_aspect(values.shape, shape):
        raise ValueError(
            f"The mask is {values.shape[1]} x {values.shape[0]} and the image "
            f"{shape[1]} x {shape[0]}, which is another shape. Check that they belong together, "
            "or resize the mask."
        )
    values = (resize_planes if mask.is_soft else resize_labels)(values, shape)
    if objects is not None:
        objects = resize_labels(objects, shape) * (values > 0)
    return replace(mask, values=values, objects=objects)


def in_colours(mask: Mask, background: int | None) -> Mask:
    """With its labels as colours on its folder's background, if that has colours."""
    if background is None or mask.is_soft or mask.objects is not None:
        return mask
    labels = distinct(mask.values).astype(np.int64)
    colours = swapped(packed(mask.colours(labels)), background)
    values = relabelled(mask.values, dict(zip(labels.tolist(), colours.tolist(), strict=True)))
    return replace(mask, values=values, palette=None, coloured=True, background=background)


def joined(first: Mask, second: Mask, *, apart: bool) -> Mask:
    """With the objects of a further mask of its image. `apart` gives them numbers of their own."""
    if first.objects is not None or second.objects is not None:
        raise ValueError("Only masks are joined. Put an image's shapes into one file.")
    own, more = first.hard(), second.hard()
    if own.shape != more.shape:
        raise ValueError("Its masks differ in size. Save them alike.")
    if apart:
        more, own = (more > 0) * (more + np.int32(own.max())), own.astype(np.int32)
    elif first.is_soft and first.values.shape == own.shape:
        return replace(first, values=np.maximum(first.values, more > 0))
    elif {int(part.max()) for part in (own, more)} <= {1, 255, 65535} and all(
        len(distinct(part)) <= 2 for part in (own, more)
    ):
        more = (more > 0) * own.max()  # the one object, however each file spells it
    return replace(first, values=np.where(own != 0, own, more))

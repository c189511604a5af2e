"""Reading masks however they were saved, and writing results in the same style."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image

from tcrefine._files import atomic
from tcrefine._types import Array
from tcrefine.arrays.labels import VOID, distinct, softness
from tcrefine.arrays.pixels import unit_range
from tcrefine.arrays.scans import resize_labels, resize_planes
from tcrefine.io.images import Picture, Raster, read_raster, turned
from tcrefine.io.lossy import snap_colours

_VOC_VOID_COLOUR = 0xE0E0C0
_SHARP = 0.7


@dataclass(frozen=True)
class Mask:
    """A mask file's content, and the style to write its result in.

    `values` are bool, labels with background 0, or float probabilities. A colour's label is its
    number 0xRRGGBB. Where the file's background is not 0, that value and 0 are swapped.
    """

    values: Array
    palette: Array | None = None
    coloured: bool = False
    background: int = 0
    turned: bool = False  # by the file's own EXIF

    @property
    def is_soft(self) -> bool:
        return self.values.dtype.kind == "f"

    def void(self, ignore: int | None) -> int | None:
        """The label that stands for `ignore` here."""
        return _VOC_VOID_COLOUR if self.coloured and ignore == VOID else ignore

    def hard(self) -> Array:
        if not self.is_soft:
            return self.values
        return np.asarray(self.values > 0.5 if self.values.ndim == 2 else self.values.argmax(2))


def _swap(labels: Array, value: int) -> Array:
    if value == 0:
        return labels
    return np.where(labels == value, 0, np.where(labels == 0, value, labels)).astype(labels.dtype)


def _from_numbers(values: Array, kind: str) -> Mask:
    if values.dtype == bool:
        return Mask(values)
    if values.dtype.kind == "f":
        if kind == "soft" or not np.array_equal(values, np.rint(values)):
            return Mask(unit_range(values) if values.min() >= 0 and values.max() > 64 else values)
        values = values.astype(np.int32)
    soft = {"soft": 1.0, "labels": 0.0}.get(kind)
    soft = softness(values) if soft is None else soft
    if 0.2 < soft < 0.8:
        raise ValueError(
            f"its {len(distinct(values))} grey levels could be labels or probabilities. "
            "Say which with --mask-kind labels or --mask-kind soft."
        )
    return Mask(unit_range(values) if soft > 0.5 else values)


def _from_colours(pixels: Array, kind: str, lossy: bool) -> Mask:
    pixels = (
        pixels[..., :3] if pixels.dtype == np.uint8 else np.rint(unit_range(pixels[..., :3]) * 255)
    )

    def packed(colours: Array) -> Array:
        return np.asarray(colours.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32))

    labels = packed(pixels)
    if lossy or len(distinct(labels)) > 256 or softness(labels) > 0.8:
        snapped, sharpness = snap_colours(pixels.astype(np.uint8))
        if sharpness < 0.3 and kind != "labels":
            raise ValueError(
                "it looks like a photo or a heat map, not a mask. Check the order of the "
                "arguments, or force it with --mask-kind labels."
            )
        labels = packed(snapped)
    background = 0
    if labels.all():  # without black, the background is what most of the border shows
        values, counts = np.unique(
            np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]], return_counts=True
        )
        background = int(values[counts.argmax()])
    return Mask(_swap(labels, background), coloured=True, background=background)


def _from_raster(raster: Raster, kind: str) -> Mask:
    values, alpha, palette = raster.values, raster.alpha, raster.palette
    if palette is not None:
        used = distinct(values)
        is_grey = not np.ptp(palette[used], axis=1).any()
        if is_grey and _from_numbers(palette[values, 0], kind).is_soft:
            return _from_numbers(palette[values, 0], kind)
        black = used[~palette[used].any(1)]
        background = int(black[0]) if len(black) == 1 and palette[0].any() and len(used) > 1 else 0
        return Mask(_swap(values, background), palette, background=background)
    if alpha is not None and alpha.min() != alpha.max():
        shown = values[alpha > 0]
        if (shown == shown[0]).all() and (not shown[0].any() or (values == shown[0]).all()):
            return _from_numbers(alpha, kind)
        values = values * (alpha > alpha.max() / 2).reshape(*alpha.shape, *[1] * (values.ndim - 2))
    if values.ndim == 3:
        if np.ptp(values, axis=2).max() > (40 if raster.lossy else 0):
            return _from_colours(values, kind, raster.lossy)
        values = values[..., 1]
    if raster.lossy and kind != "soft":
        if 0 < values.max() < 32:
            raise ValueError("lossy compression has destroyed its small labels. Save it as PNG.")
        snapped, sharpness = snap_colours(values[..., None])
        return Mask(
            snapped[..., 0] if sharpness > _SHARP or kind == "labels" else unit_range(values)
        )
    return _from_numbers(values, kind)


def read_mask(path: Path, kind: str = "auto") -> Mask:
    """`kind` is "labels" or "soft" where the file alone cannot say."""
    raster = read_raster(path)
    try:
        if path.suffix.lower() == ".npy" and raster.values.ndim == 3:  # one plane for each class
            return Mask(raster.values.astype(np.float32))
        return replace(_from_raster(raster, kind), turned=raster.orientation != 1)
    except ValueError as error:
        raise ValueError(f"Cannot use {path} as a mask: {error}") from None


def _same_aspect(mask: tuple[int, ...], image: tuple[int, ...]) -> bool:
    """Whether one is the other scaled, with the smaller's sides rounded either way."""
    (h, w), (height, width) = sorted((mask[:2], image[:2]))
    return (h - 1) * width < (w + 1) * height and (w - 1) * height < (h + 1) * width


def fit_to(mask: Mask, picture: Picture, frame: str = "auto") -> Mask:
    """Turn and resize a mask to lie on its image as displayed.

    `frame` says whether a mask with no EXIF of its own was made on the image as "displayed" or as
    "stored", where the shapes cannot tell.
    """
    values, shape = mask.values, picture.pixels.shape
    if picture.orientation != 1 and not mask.turned:
        stored = turned(values, picture.orientation)
        as_displayed, as_stored = (_same_aspect(v.shape, shape) for v in (values, stored))
        if frame == "auto" and as_displayed and as_stored:
            warnings.warn(
                "The image has an EXIF rotation and its mask has none, so the mask is taken to "
                "match the image as displayed. Settle it with --mask-frame displayed or stored.",
                stacklevel=2,
            )
        if frame == "stored" or (frame == "auto" and as_stored and not as_displayed):
            values = stored
    if not _same_aspect(values.shape, shape):
        raise ValueError(
            f"The mask is {values.shape[1]} x {values.shape[0]} and the image "
            f"{shape[1]} x {shape[0]}, which is another shape. Check that they belong together, "
            "or resize the mask."
        )
    planes = values.reshape(*values.shape[:2], -1)
    planes = resize_planes(planes, shape) if mask.is_soft else resize_labels(planes, shape)
    return replace(mask, values=planes if values.ndim == 3 else planes[..., 0])


def write_mask(path: Path, labels: Array, style: Mask | None = None, *, overwrite: bool) -> None:
    """Write labels in `style`'s palette or colours. Bool is 0 and 255, or 1-bit if `style` was."""
    style = style or Mask(np.zeros(0))
    labels = _swap(labels, style.background)
    if labels.dtype == bool and style.values.dtype != bool:
        labels = labels * np.uint8(255)
    elif style.coloured:
        labels = np.stack([labels >> shift & 255 for shift in (16, 8, 0)], axis=2).astype(np.uint8)
    elif labels.dtype != bool and path.suffix.lower() != ".npy":
        if not 0 <= labels.min() <= labels.max() < 2**16:
            raise ValueError(
                f"An image file holds labels from 0 to 65535. Write {path.stem}.npy instead."
            )
        labels = labels.astype(np.min_scalar_type(labels.max()))
    with atomic(path, overwrite=overwrite) as partial:
        if path.suffix.lower() == ".npy":
            with partial.open("wb") as stream:
                np.save(stream, labels)
            return
        image = Image.fromarray(labels)
        if style.palette is not None:
            image.putpalette(style.palette.tobytes())
        image.save(partial)

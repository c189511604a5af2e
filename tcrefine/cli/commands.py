"""`segment`, `refine`, `trace` and `follow`, on files."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from tcrefine._files import atomic, write_text
from tcrefine._types import Array, Bools, Floats
from tcrefine.arrays.following import follow
from tcrefine.arrays.labels import distinct, filled
from tcrefine.arrays.pixels import as_batch
from tcrefine.arrays.refining import Result, open_refiner, refine
from tcrefine.arrays.scans import refine_scan, segment_scan
from tcrefine.arrays.tracing import trace
from tcrefine.cli.batch import Work, Writer, run_batch
from tcrefine.cli.parser import options_of
from tcrefine.geometry.contours import level_lines
from tcrefine.io.decoding import read_raster
from tcrefine.io.exports import CONTOUR_FORMATS, as_csv
from tcrefine.io.folders import Partners, files_in, is_volume
from tcrefine.io.ignoring import unknown_pixels
from tcrefine.io.images import Picture, read_image
from tcrefine.io.masks import Mask, fit_to, read_mask, suffix_for, write_mask
from tcrefine.io.measures import measure_image, measure_volume
from tcrefine.io.overlay import draw_overlay
from tcrefine.io.volumes import Volume, read_mask_volume, read_volume, write_labels
from tcrefine.layer.options import checked_options
from tcrefine.layer.outputs import hard_labels
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.layer.slices import normalise_scan

_OVERLAY, _MEASURES = ".overlay.png", ".measures.csv"
# `run_batch` has already decided which outputs may be replaced.
_write_text = partial(write_text, overwrite=True)


def _run(
    arguments: Namespace,
    files: Sequence[Path],
    work: Work,
    others: Iterable[Path] = (),
    suffix: Callable[[Path], str] = lambda _: ".png",
) -> int:
    checked_options(options_of(arguments))
    extras = [_OVERLAY] * arguments.overlay
    if "contours" in arguments:
        if arguments.simplify and not arguments.contours:
            raise ValueError("--simplify is for exported contours. Add --contours and a format.")
        extras += [CONTOUR_FORMATS[name][0] for name in arguments.contours]
        extras += [_MEASURES] * arguments.measure
    return run_batch(
        files,
        work,
        out=arguments.out,
        extras=extras,
        other_inputs=others,
        overwrite=arguments.overwrite,
        suffix=suffix,
    )


def _picture_writer(draw: Callable[[], Image.Image]) -> Writer:
    def write(path: Path) -> None:
        with atomic(path, overwrite=True) as unfinished:
            draw().save(unfinished)

    return write


def _image_writers(
    arguments: Namespace,
    file: Path,
    picture: Picture,
    result: Result,
    draw: Callable[[], Image.Image],
    style: Mask | None = None,
    saved: Array | None = None,
) -> dict[str, Writer]:
    kept = Counter(
        c.status for c in result.contours if c.status not in ("ok", "too_small", "fragment")
    )
    if kept:
        warnings.warn(f"some pieces keep their input outline: {dict(kept)}", stacklevel=1)

    def export(convert: Callable[[Result, str, float], str]) -> Writer:
        return lambda path: _write_text(path, convert(result, file.name, arguments.simplify))

    mask = result.mask if saved is None else saved
    return {
        "": lambda path: write_mask(path, mask, style, overwrite=True),
        _OVERLAY: _picture_writer(draw),
        _MEASURES: lambda path: _write_text(
            path, measure_image(result.contours, file.name, picture.spacing)
        ),
        **{ending: export(convert) for ending, convert in CONTOUR_FORMATS.values()},
    }


def _read_scan(file: Path, arguments: Namespace) -> Volume:
    if arguments.contours:
        raise ValueError("--contours is for 2D images. Leave it out for volumes.")
    return read_volume(file)


def _volume_writers(
    file: Path, scan: Volume, like: Volume, before: Array, after: Array, saved: Array | None = None
) -> dict[str, Writer]:
    def draw() -> Image.Image:
        z = np.count_nonzero(after, axis=(0, 1)).argmax()
        rings = [
            r
            for n in distinct(after[:, :, z])
            if n
            for r in level_lines((after[:, :, z] == n) - 0.5)
        ]
        return draw_overlay(
            normalise_scan(scan.values)[:, :, z, None], before[:, :, z], after[:, :, z], rings
        )

    return {
        "": lambda path: write_labels(
            path, after if saved is None else saved, like, overwrite=True
        ),
        _MEASURES: lambda path: _write_text(path, measure_volume(after, file.name, scan)),
        _OVERLAY: _picture_writer(draw),
    }


def stored_labels(classes: Array, segmenter: TCSegmenter) -> Mask:
    """Classes with the numbers or colours that the model's training masks gave them."""
    labels = segmenter.config.labels
    if not labels:
        return Mask(classes)
    values = np.array([0, *(int(v[1:], 16) if isinstance(v, str) else v for v in labels)], np.int32)
    return Mask(values[classes], coloured=isinstance(labels[0], str))


def segment_picture(pixels: Floats, segmenter: TCSegmenter) -> tuple[Array, Result]:
    """The network's labels and the refined result; both bool if there is one class."""
    with torch.inference_mode():
        out = segmenter(as_batch(pixels))
    dtype = bool if out.mask.shape[1] == 1 else np.int32
    before, after = (
        t[0].numpy().astype(dtype)
        for t in (hard_labels(out.network_logits, 0), hard_labels(out.mask))
    )
    return before, Result(after, out.contours[0])


def run_segment(arguments: Namespace) -> int:
    files = list(dict.fromkeys(file for path in arguments.images for file in files_in(path)))
    segmenter = TCSegmenter.load(arguments.checkpoint, **options_of(arguments))

    def work(file: Path) -> dict[str, Writer]:
        if is_volume(file):
            scan = _read_scan(file, arguments)
            if segmenter.config.spacing is None:
                warnings.warn(
                    "this checkpoint was not made for scans; try --checkpoint atrium", stacklevel=1
                )
            before, after = segment_scan(scan.values, scan.spacing, segmenter)
            return _volume_writers(file, scan, scan, before, stored_labels(after, segmenter).values)
        picture = read_image(file)
        before, result = segment_picture(picture.pixels, segmenter)
        draw = partial(draw_overlay, picture.pixels, before, result.mask, result.contours)
        if not segmenter.config.labels:
            return _image_writers(arguments, file, picture, result, draw)
        style = stored_labels(result.mask, segmenter)
        values = stored_labels(np.arange(segmenter.config.classes), segmenter).values.tolist()
        result = Result(style.values, [replace(c, label=values[c.label]) for c in result.contours])
        return _image_writers(arguments, file, picture, result, draw, style)

    return _run(arguments, files, work)


def _paired(images: Path, others: Path) -> tuple[list[Path], Partners]:
    if images.is_dir() and not others.is_dir():
        raise ValueError(f"{images} is a folder, so {others} must be one too, with the same names.")
    partners = Partners(others)
    return partners.askers_in(images), partners


def _known(mask: Mask, arguments: Namespace) -> tuple[Array, Callable[[Array], Array]]:
    """The mask with its unknown pixels filled in, and a function that marks them again."""
    values = mask.values
    unknown = unknown_pixels(mask, arguments.ignore, folder=arguments.mask)
    known = values if unknown is None else filled(values, unknown) * (not unknown.all())
    if not mask.is_soft and known.min() < 0:
        raise ValueError(
            f"its mask holds the negative label {known.min()}. If that means 'unknown', pass "
            f"--ignore {known.min()}; if it holds logits, apply a sigmoid."
        )
    if unknown is None:
        return values, lambda refined: refined
    return known, lambda refined: np.where(unknown, values, refined)


def run_refine(arguments: Namespace) -> int:
    files, masks = _paired(arguments.image, arguments.mask)
    run: Callable[..., Result] = partial(
        refine, refiner=open_refiner(arguments.checkpoint), ignore=None, **options_of(arguments)
    )

    def on_volume(file: Path) -> dict[str, Writer]:
        scan = _read_scan(file, arguments)
        given = read_mask_volume(masks.of(file), scan, arguments.mask_kind)
        before, marked = _known(Mask(given.values, volume=True), arguments)
        after = refine_scan(
            scan.values, before, scan.spacing, lambda i, m: run(i, m).mask if m.any() else m != 0
        )
        hard = Mask(before, volume=True).hard()
        return _volume_writers(file, scan, given, hard, after, marked(after))

    def on_image(file: Path) -> dict[str, Writer]:
        picture = read_image(file)
        mask = read_mask(masks.of(file), arguments.mask_kind, picture.pixels.shape)
        mask = fit_to(mask, picture, arguments.mask_frame)
        before, marked = _known(mask, arguments)
        result = run(picture.pixels, before)
        hard = Mask(before).hard()
        draw = partial(draw_overlay, picture.pixels, hard, result.mask, result.contours)
        return _image_writers(arguments, file, picture, result, draw, mask, marked(result.mask))

    return _run(
        arguments,
        files,
        lambda f: (on_volume if is_volume(f) else on_image)(f),
        files_in(arguments.mask),
        lambda file: suffix_for(masks.of(file)),
    )


def _read_stroke(path: Path, picture: Picture, frame: str = "auto") -> Bools:
    """A stroke is whatever covers less of its image, so ink may be light or dark."""
    mask = read_mask(path)
    ink = mask.hard() != 0
    ink = ~ink if ink.mean() > 0.5 and not ink[[0, -1]].mean() < 0.5 else ink
    # As a share of ink, a thin stroke survives shrinking.
    share = fit_to(Mask(ink.astype(np.float32), turned=mask.turned), picture, frame).values
    return np.asarray(share > 0.25 * share.max())


def run_trace(arguments: Namespace) -> int:
    files, scribbles = _paired(arguments.image, arguments.scribble)
    if arguments.source and len(files) > 1:
        raise ValueError("--source is a point of one image. Leave it out for a folder.")

    def work(file: Path) -> dict[str, Writer]:
        picture = read_image(file)
        stroke = _read_stroke(scribbles.of(file), picture, arguments.mask_frame)
        result = trace(
            picture.pixels,
            stroke,
            source=arguments.source,
            tangent=arguments.tangent,
            **options_of(arguments),
        )
        draw = partial(draw_overlay, picture.pixels, None, None, result.contours, stroke)
        return _image_writers(arguments, file, picture, result, draw)

    return _run(arguments, files, work, files_in(arguments.scribble))


def run_follow(arguments: Namespace) -> int:
    def work(file: Path) -> dict[str, Writer]:
        picture = read_image(file)
        guide = _read_stroke(arguments.guide, picture) if arguments.guide else None
        field = read_raster(arguments.direction_field).values if arguments.direction_field else None
        path = follow(
            picture.pixels,
            arguments.source,
            arguments.target,
            guide=guide,
            direction_field=field,
            width=arguments.width,
            bright=arguments.shade and arguments.shade == "bright",
            **options_of(arguments),
        )
        rows = [dict(zip(("x", "y", "angle"), row, strict=True)) for row in path.points.tolist()]
        draw = partial(draw_overlay, picture.pixels, None, None, [path.points], guide)
        return {
            "": lambda target: _write_text(target, as_csv(rows)),
            _OVERLAY: _picture_writer(draw),
        }

    others = [path for path in (arguments.guide, arguments.direction_field) if path]
    return _run(arguments, [arguments.image], work, others, lambda _: ".csv")

"""The files that `segment`, `refine` and `trace` write for a result, as their flags ask."""

import json
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from tcrefine._files import write_text
from tcrefine._types import Array, Bools, Floats
from tcrefine.cli.batch import Command, Work, names_a_file, run_batch
from tcrefine.cli.flags import MESH_FORMATS
from tcrefine.cli.folder import Writer, identity
from tcrefine.cli.receipts import MASK, Kinds
from tcrefine.cli.summaries import COCO, REVIEW, TOTALS, part_of, summaries
from tcrefine.io.annotations.drawings import holder
from tcrefine.io.correcting import as_labelme, is_untouched
from tcrefine.io.exports import as_coco, as_geojson, as_svg
from tcrefine.io.findings import Findings
from tcrefine.io.formats import bare_name
from tcrefine.io.masks import Mask
from tcrefine.io.overlay import (
    Canvas,
    Classes,
    as_picture,
    draw_overlay,
    outlines_of,
    shown,
    three_planes,
)
from tcrefine.io.places import LPS, Grid
from tcrefine.io.records import Record
from tcrefine.io.review import THUMBNAIL, thumbnail
from tcrefine.io.values.labels import distinct
from tcrefine.metrics.measures import Scale, measures, objects_in_volume
from tcrefine.metrics.totals import totals

OVERLAY, PROBABILITY = ".overlay.png", ".probability"
_EXPORTS = {
    "coco": (".coco.json", as_coco),
    "geojson": (".geojson", as_geojson),
    "svg": (".svg", as_svg),
}
_NO_FAULT = ("ok", "too_small", "fragment", "broken_shape")  # the last is told by itself
_PLANE = 600  # pixels a side, in a volume's overlay


def text_writer(text: str) -> Writer:
    return partial(write_text, text=text, overwrite=True)


def beside(mask: Path, ending: str) -> Path:
    return mask.with_name(bare_name(mask) + ending)


def mesh_writers(found: Findings, record: Record, mask: Path, form: str) -> dict[Path, Writer]:
    from tcrefine.geometry.surface import surface  # trimesh takes a second to import

    def write(label: int, path: Path) -> None:
        assert isinstance(record.place, Grid)
        surface(found.classes == label, LPS @ record.place.affine).export(path)

    labels = [int(n) for n in distinct(found.classes) if n > 0]
    return {beside(mask, f".{n}.{form}"): partial(write, n) for n in labels}


def check_fits(image: Record, kinds: Kinds) -> None:
    """Refuse, before any work, an output that this input cannot have."""
    if len(image.shape) == 3 and kinds.keys() & {*_EXPORTS, "labelme", COCO}:
        raise ValueError("--contours is for 2D images. For volumes, use --mesh.")
    if len(image.shape) == 2 and kinds.keys() & {*MESH_FORMATS}:
        raise ValueError("--mesh is for volumes. For 2D images, use --contours.")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One input's result, and what its outputs need beside it."""

    image: Record
    found: Findings
    start: Array | None = None  # the labels that the curves began from
    start_name: str = "start"
    stroke: Bools | None = None
    probability: Floats | None = None
    style: Mask | None = None
    saved: Array | None = None  # the mask to write, if it is not the one found

    def work(self) -> Work:
        if self.found.mask.ndim == 2 and (kept := self._faults()):
            warnings.warn(f"some objects keep their input outline: {dict(kept)}", stacklevel=1)
        if self.found.broken:
            warnings.warn(f"it breaks a promised shape: {self._broken()}.", stacklevel=1)
        labels = self.found.mask if self.saved is None else self.saved
        return Work(
            self.image.suffix_for(replace(self.style or Mask(labels), values=labels)), self._render
        )

    def _render(self, kind: str, setting: Any, mask: Path) -> Mapping[Path, Writer]:
        """A kind that the result cannot have, though the one that it replaces had, has no files."""
        image, found, flat = self.image, self.found, self.found.mask.ndim == 2
        if kind == MASK:
            image.check_output(mask)
            labels = found.mask if self.saved is None else self.saved
            return {mask: lambda path: image.write_mask(path, labels, self.style, overwrite=True)}
        if kind == "overlay":
            return {beside(mask, OVERLAY): self._overlay().save}
        if kind == "probability" and self.probability is not None:
            write = partial(image.write_probability, probability=self.probability, overwrite=True)
            return {beside(mask, PROBABILITY + image.probability_suffix): write}
        if kind == "measures":
            table = measures(found, image, Scale.of(image, setting))
            return {beside(mask, ".measures.csv"): text_writer(table)}
        if kind == TOTALS:
            rows = totals(found, Scale.of(image, setting))
            return {part_of(mask, kind): text_writer(json.dumps(rows))}
        if kind == REVIEW:
            return {part_of(mask, kind): text_writer(json.dumps(self._review_entry()))}
        if kind == COCO and flat:
            return {part_of(mask, kind): text_writer(as_coco(found, image.path.name, setting or 0))}
        if kind in _EXPORTS and flat:
            ending, convert = _EXPORTS[kind]
            return {
                beside(mask, ending): text_writer(convert(found, image.path.name, setting or 0))
            }
        if kind == "labelme" and flat:
            return self._labelme(beside(mask, ".json"), setting)
        return mesh_writers(found, image, mask, kind) if kind in MESH_FORMATS and not flat else {}

    def _classes(self) -> Classes | None:
        """Those to tint, if there are several to tell apart."""
        found = self.found
        labels = [] if found.instances else [int(n) for n in distinct(found.mask) if n > 0]
        classes = {n: (found.name_of(n), found.colour_of(n)) for n in labels}
        return classes if max(len(labels), len(found.names), len(found.labels)) > 1 else None

    def _overlay(self) -> Image.Image:
        mask, classes, name = self.found.mask, self._classes(), self.start_name
        if mask.ndim == 3:
            return three_planes(self.image, self.start, mask, classes, _PLANE, name).with_legend()
        return draw_overlay(
            shown(self.image), self.start, mask, self.found.contours, self.stroke,
            classes=classes, before_name=name,
        )  # fmt: skip

    def _faults(self) -> Counter[str]:
        return Counter(str(c.status) for c in self.found.contours if c.status not in _NO_FAULT)

    def _broken(self) -> str:
        found = self.found
        return "; ".join(f"class {found.name_of(n)} {how}" for n, how in found.broken.items())

    def _review_entry(self) -> dict[str, Any]:
        found, flat = self.found, self.found.mask.ndim == 2
        if flat:
            canvas = Canvas(shown(self.image), THUMBNAIL)
            canvas.lines([] if self.start is None else outlines_of(self.start), "start")
            canvas.curves(found.contours)
        else:
            canvas = three_planes(self.image, self.start, found.mask, self._classes(), THUMBNAIL)
        return {
            "file": self.image.path.name,
            "confidence": float(np.nan_to_num(found.confidence)),
            "objects": len(found.objects if flat else objects_in_volume(found)[1]),
            "not_ok": self._faults().total(),
            "broken": self._broken(),
            "picture": thumbnail(canvas),
            "planes": 1 if flat else 3,
        }

    def _labelme(self, path: Path, tolerance: float | None) -> dict[Path, Writer]:
        if path.exists() and not is_untouched(path):
            warnings.warn(f"{path} may hold a person's labels, so it is kept.", stacklevel=1)
            return {}

        def picture() -> Image.Image:
            return as_picture(shown(self.image))

        text = as_labelme(self.found, self.image.path, path.parent, picture, tolerance)
        return {path: text_writer(text)}


def kinds_of(arguments: Namespace) -> dict[str, Any]:
    """The outputs that the flags ask for, beside the mask."""
    for flag, given, needed, needs in (
        ("--simplify", arguments.simplify, arguments.contours, "--contours and a format"),
        ("--coco-ids", arguments.coco_ids, COCO in arguments.contours, "--contours coco-folder"),
        ("--pixel-size", arguments.pixel_size, arguments.measure, "--measure"),
    ):
        if given is not None and not needed:
            raise ValueError(f"{flag} would have no effect. Add {needs}.")
    switches = [name for name in ("overlay", "probability", REVIEW) if getattr(arguments, name)]
    return (
        dict.fromkeys((*switches, *arguments.mesh))
        | dict.fromkeys(arguments.contours, arguments.simplify)
        | dict.fromkeys(("measures", TOTALS) if arguments.measure else (), arguments.pixel_size)
    )


def write_outputs(
    arguments: Namespace, files: Sequence[Path], command: Command, others: Sequence[Path]
) -> int:
    """`others` are the inputs that go with the `files`."""
    out = arguments.out
    if "labelme" in command.kinds:
        folder = identity(out.parent if names_a_file(out, len(files)) else out)
        if folder and folder in map(identity, {holder(f).parent for f in (*files, *others)}):
            raise ValueError(
                "beside the inputs, labelme files would pass for finished labels. Give -o a "
                "folder of its own."
            )
    return run_batch(
        files,
        command,
        out=out,
        summaries=summaries(arguments.coco_ids),
        other_inputs=[*others, *filter(None, [arguments.coco_ids])],
        overwrite=arguments.overwrite,
    )

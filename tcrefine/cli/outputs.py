"""The files that `segment`, `refine` and `trace` write for a result, as their flags ask."""

import json
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from PIL import Image

from tcrefine._files import atomic, write_text
from tcrefine._types import Array, Bools, Floats
from tcrefine.cli.batch import Task, Writer, identity, names_a_file, run_batch
from tcrefine.cli.flags import options_of
from tcrefine.cli.summaries import COCO, REVIEW, coco_summary, review_summary
from tcrefine.geometry.contours import Contour
from tcrefine.io.correcting import as_labelme, is_untouched
from tcrefine.io.drawings import holder
from tcrefine.io.exports import as_coco, as_geojson, as_svg
from tcrefine.io.findings import Findings
from tcrefine.io.masks import Mask
from tcrefine.io.measures import measures, objects_in_volume
from tcrefine.io.overlay import as_picture, draw_overlay, outlines_of, shown
from tcrefine.io.records import Record
from tcrefine.io.review import thumbnail
from tcrefine.io.values.labels import distinct
from tcrefine.refiner.options import checked_options

OVERLAY = ".overlay.png"
_MEASURES, _PROBABILITY = ".measures.csv", ".probability"
_CONTOURS = {"coco": ".coco.json", "geojson": ".geojson", "svg": ".svg", "labelme": ".json"}
_NO_FAULT = ("ok", "too_small", "fragment")


def save_text(path: Path, text: str) -> None:
    write_text(path, text, overwrite=True)  # `run_batch` has decided which may be replaced


def save_picture(path: Path, picture: Image.Image) -> None:
    with atomic(path, overwrite=True) as unfinished:
        picture.save(unfinished)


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

    @cached_property
    def _view(self) -> tuple[Floats, Array | None, Array, Sequence[Contour | Floats]]:
        """The picture or a volume's fullest slice, with its start, its mask and its curves."""
        mask, start = self.found.mask, self.start
        if mask.ndim == 2:
            return shown(self.image), start, mask, self.found.contours
        areas = np.count_nonzero(mask, axis=(0, 1))
        z = int(areas.argmax()) if areas.any() else len(areas) // 2
        start = None if start is None else start[:, :, z]
        return shown(self.image, z), start, mask[:, :, z], outlines_of(mask[:, :, z])

    def overlay(self) -> Image.Image:
        found, (picture, start, mask, curves) = self.found, self._view
        labels = [] if found.instances else [int(n) for n in distinct(mask) if n > 0]
        classes = {n: (found.name_of(n), found.colour_of(n)) for n in labels}
        several = len(labels) > 1 or len(found.names) > 1
        return draw_overlay(
            picture, start, mask, curves, self.stroke,
            classes=classes if several else None, before_name=self.start_name,
        )  # fmt: skip

    def faults(self) -> Counter[str]:
        return Counter(str(c.status) for c in self.found.contours if c.status not in _NO_FAULT)

    def review_part(self) -> str:
        found, (picture, start, _, curves) = self.found, self._view
        count = len(found.objects) if found.mask.ndim == 2 else len(objects_in_volume(found)[1])
        return json.dumps(
            {
                "file": self.image.path.name,
                "confidence": float(np.nan_to_num(found.confidence)),
                "objects": count,
                "not_ok": self.faults().total(),
                "picture": thumbnail(picture, start, curves),
            }
        )

    def write_labelme(self, path: Path, tolerance: float | None) -> None:
        if path.exists() and not is_untouched(path):
            warnings.warn(f"{path} may hold a person's labels, so it is kept.", stacklevel=1)
            return
        picture = partial(as_picture, self._view[0])
        save_text(path, as_labelme(self.found, self.image.path, path.parent, picture, tolerance))


def _writers(outcome: Outcome, simplify: float | None) -> dict[str, Writer]:
    image, found = outcome.image, outcome.found
    if found.mask.ndim == 2 and (kept := outcome.faults()):
        warnings.warn(f"some pieces keep their input outline: {dict(kept)}", stacklevel=1)

    def export(convert: Callable[[Findings, str, float], str]) -> Writer:
        return lambda path: save_text(path, convert(found, image.path.name, simplify or 0))

    mask = found.mask if outcome.saved is None else outcome.saved
    return {
        "": lambda path: image.write_mask(path, mask, outcome.style, overwrite=True),
        OVERLAY: lambda path: save_picture(path, outcome.overlay()),
        _MEASURES: lambda path: save_text(path, measures(found, image)),
        _PROBABILITY + image.probability_suffix: lambda path: image.write_probability(
            path, np.asarray(outcome.probability), overwrite=True
        ),
        _CONTOURS["coco"]: export(as_coco),
        _CONTOURS["geojson"]: export(as_geojson),
        _CONTOURS["svg"]: export(as_svg),
        _CONTOURS["labelme"]: lambda path: outcome.write_labelme(path, simplify),
        COCO: export(as_coco),
        REVIEW: lambda path: save_text(path, outcome.review_part()),
    }


def task_for(
    arguments: Namespace,
    image: Record,
    stem: str,
    work: Callable[[], Outcome],
    suffix: str | None = None,
) -> Task:
    if arguments.contours and len(image.shape) == 3:
        raise ValueError("--contours is for 2D images. Leave it out for volumes.")
    extras = [OVERLAY] * arguments.overlay + [_MEASURES] * arguments.measure
    extras += [_PROBABILITY + image.probability_suffix] * arguments.probability
    extras += [_CONTOURS[name] for name in arguments.contours if name in _CONTOURS]
    return Task(
        stem,
        suffix or image.suffix,
        image.check_output,
        extras,
        lambda: _writers(work(), arguments.simplify),
    )


def run_tasks(
    arguments: Namespace,
    files: Sequence[Path],
    plan: Callable[[Path], Task],
    others: Iterable[Path],
) -> int:
    """`others` are the inputs that go with the `files`."""
    checked_options(options_of(arguments))
    out, others, in_one = arguments.out, list(others), "coco-folder" in arguments.contours
    if arguments.simplify and not arguments.contours:
        raise ValueError("--simplify is for exported contours. Add --contours and a format.")
    if arguments.coco_ids and not in_one:
        raise ValueError("--coco-ids is for a folder's COCO file. Add --contours coco-folder.")
    if "labelme" in arguments.contours:
        folder = identity(out.parent if names_a_file(out, len(files)) else out)
        if folder and folder in map(identity, {holder(f).parent for f in (*files, *others)}):
            raise ValueError(
                "beside the inputs, labelme files would pass for finished labels. Give -o a "
                "folder of its own."
            )
    summaries = [review_summary()] * arguments.review
    if in_one:
        others += [arguments.coco_ids] * bool(arguments.coco_ids)
        summaries.append(coco_summary(arguments.coco_ids))
    return run_batch(
        files,
        plan,
        out=out,
        summaries=summaries,
        other_inputs=others,
        overwrite=arguments.overwrite,
    )

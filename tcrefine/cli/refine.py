"""`refine`: existing masks, redrawn on their images."""

from argparse import Namespace
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tcrefine._types import Array, Bools
from tcrefine.cli.batch import Command, Job, Work
from tcrefine.cli.flags import options_of
from tcrefine.cli.outputs import Outcome, check_fits, kinds_of, write_outputs
from tcrefine.cli.segment import model_id
from tcrefine.io.cases import channel_files
from tcrefine.io.findings import Findings
from tcrefine.io.folders import Partners, labels_in, stem
from tcrefine.io.ignoring import unknown_pixels
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read, read_labels
from tcrefine.io.records import Record
from tcrefine.io.values.labels import distinct, filled
from tcrefine.networks.devices import choose_device
from tcrefine.refiner.options import checked_options
from tcrefine.refining.masks import open_refiner, refine
from tcrefine.refining.volumes import refine_volume


def paired(images: Path, others: Path) -> tuple[list[Path], Partners]:
    partners = Partners(others, labels=True)
    files = partners.askers_in(images)
    if len(files) > 1 and labels_in(others) == [others]:
        raise ValueError(f"{images} is a folder, so {others} must be one too, with the same names.")
    return files, partners


def _known(mask: Mask, unknown: Bools | None) -> Array:
    """The mask with its unknown pixels filled in."""
    known = mask.values if unknown is None else filled(mask.values, unknown) * (not unknown.all())
    if not mask.is_soft and known.min() < 0:
        raise ValueError(
            f"its mask holds the negative label {known.min()}. If that means 'unknown', pass "
            f"--ignore {known.min()}; if it holds logits, apply a sigmoid."
        )
    return known


def _categories(mask: Mask) -> dict[int, int]:
    """Each instance's class. Where the file gives none, its number stands for one."""
    if mask.objects is None:
        return {int(n): int(n) for n in distinct(mask.hard())}
    numbers, first = np.unique(mask.objects, return_index=True)
    return dict(zip(numbers.tolist(), mask.values.flat[first].tolist(), strict=True))


def run_refine(arguments: Namespace) -> int:
    files, masks = paired(arguments.image, arguments.mask)
    kinds, options = kinds_of(arguments), options_of(arguments)
    checked_options(options)
    refiner = deepcopy(open_refiner(arguments.refiner)).to(choose_device(arguments.device))
    instances = arguments.mask_kind == "instances"

    def outcome(image: Record, mask: Mask, classes: Mask) -> Outcome:
        unknown = unknown_pixels(mask, arguments.ignore, folder=arguments.mask)
        before, contours = _known(mask, unknown), []
        if len(image.shape) == 3:
            after = refine_volume(image, before, refiner, **options)
        else:
            result = refine(image, before, refiner=refiner, ignore=None, **options)
            after, contours = result.mask, result.contours
        categories = _categories(classes) if instances else None
        return Outcome(
            image,
            Findings(after, contours, classes.names, classes.coloured, instances, categories),
            start=replace(mask, values=before).hard(),
            start_name="input",
            style=mask,
            saved=None if unknown is None else np.where(unknown, mask.values, after),
        )

    def plan(file: Path) -> Job:
        return Job(
            stem(file, labels=arguments.mask),
            [*channel_files(file, labels=arguments.mask), masks.of(file)],
        )

    def work(file: Path, _: Sequence[Path]) -> Work:
        check_fits(image := read(file, labels=arguments.mask), kinds)
        read_as = partial(read_labels, masks.of(file), image, frame=arguments.mask_frame)
        mask = read_as(kind=arguments.mask_kind)
        return outcome(
            image, mask, read_as() if instances and mask.objects is not None else mask
        ).work()

    reading = {name: getattr(arguments, name) for name in ("mask_kind", "ignore", "mask_frame")}
    command = Command(model_id("refine", arguments.refiner), options | reading, plan, work, kinds)
    return write_outputs(arguments, files, command, labels_in(arguments.mask))

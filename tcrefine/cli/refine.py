"""`refine`: existing masks, redrawn on their images."""

from argparse import Namespace
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcrefine._types import Array
from tcrefine.cli.batch import Command, Job, Work
from tcrefine.cli.flags import options_of
from tcrefine.cli.measure import findings_of, label_folder
from tcrefine.cli.outputs import Outcome, check_fits, kinds_of, write_outputs
from tcrefine.cli.segment import model_id
from tcrefine.io.folders import source_files, stem
from tcrefine.io.readers import read
from tcrefine.io.records import Mask
from tcrefine.io.values.labels import filled
from tcrefine.networks.devices import choose_device
from tcrefine.refining.masks import check_options, open_refiner, refine
from tcrefine.refining.volumes import refine_volume


def _known(mask: Mask) -> Array:
    """The mask with its unknown pixels filled in."""
    unknown = mask.unknown
    known = mask.values if unknown is None else filled(mask.values, unknown) * (not unknown.all())
    if not mask.is_soft and known.min() < 0:
        raise ValueError(
            f"its mask holds the negative label {known.min()}. If that means 'unknown', pass "
            f"--ignore {known.min()}; if it holds logits, apply a sigmoid."
        )
    return known


def run_refine(arguments: Namespace) -> int:
    kinds, options = kinds_of(arguments), options_of(arguments)
    refiner = deepcopy(open_refiner(arguments.refiner)).to(choose_device(arguments.device))
    check_options(refiner, options)
    options["guard"] = arguments.guard
    folder = label_folder(arguments, arguments.mask, arguments.image)
    meaning = folder.meaning

    def plan(file: Path) -> Job:
        masks = [source for path in folder.pair(file).masks for source in source_files(path)]
        images = source_files(file, labels=arguments.mask)
        return Job(stem(file, labels=arguments.mask), [*images, *masks])

    def work(file: Path, _: Sequence[Path]) -> Work:
        check_fits(image := read(file, labels=arguments.mask), kinds)
        classes = folder.read(file, image)
        mask = classes.numbered() if meaning.instances else classes
        before, contours = _known(mask), []
        if len(image.shape) == 3:
            after = refine_volume(image, before, refiner, **options)
        else:
            result = refine(image, before, refiner=refiner, ignore=None, **options)
            after, contours = result.mask, result.contours
        return Outcome(
            image,
            replace(findings_of(after, classes, meaning), contours=contours),
            start=replace(mask, values=before).hard(),
            start_name="input",
            style=mask,
            saved=None if mask.unknown is None else np.where(mask.unknown, mask.values, after),
        ).work()

    reading = {name: getattr(arguments, name) for name in ("mask_kind", "ignore", "mask_frame")}
    command = Command(model_id("refine", arguments.refiner), options | reading, plan, work, kinds)
    return write_outputs(arguments, folder.cases, command, folder.files)

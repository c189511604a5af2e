"""`segment`: a trained model, on files."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from tcrefine.cli.batch import Task
from tcrefine.cli.flags import options_of
from tcrefine.cli.outputs import Outcome, run_tasks, task_for
from tcrefine.io.cases import channel_files
from tcrefine.io.findings import Findings
from tcrefine.io.folders import files_in, stem
from tcrefine.io.masks import Mask
from tcrefine.io.readers import read
from tcrefine.io.records import Record
from tcrefine.segmenter import TCSegmenter


def _outcome(model: TCSegmenter, image: Record) -> Outcome:
    result = model.predict(image)
    found = Findings(
        result.mask,
        result.contours,
        result.names,
        result.coloured,
        result.instances,
        confidence=result.confidence,
    )
    # Never bool, so that one class is written as 0 and 255.
    style = Mask(np.zeros(0, int), coloured=result.coloured, names=result.names)
    return Outcome(image, found, result.start, probability=result.probability, style=style)


def run_segment(arguments: Namespace) -> int:
    model = TCSegmenter.load(arguments.checkpoint, **options_of(arguments))
    channels = model.preparation.channels
    cases = (file for path in arguments.images for file in files_in(path, channels=channels))
    parts = {case: channel_files(case, channels) for case in cases}
    # A shell's wildcard names every channel's file.
    later = {file for files in parts.values() for file in files[1:]}

    def plan(file: Path) -> Task:
        image = read(file, channels=channels)
        name = stem(file, channels=channels)
        return task_for(arguments, image, name, lambda: _outcome(model, image))

    return run_tasks(arguments, [case for case in parts if case not in later], plan, later)

"""Predicting for any number of files and arrays, a batch at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.predicting import predict_classes, with_labels
from tcrefine.inference.results import Prediction
from tcrefine.io.folders import files_in
from tcrefine.io.readers import read
from tcrefine.io.records import Record
from tcrefine.refiner.options import Options

OnError = Callable[[Any, Exception], object]


class _Input(NamedTuple):
    source: Any
    record: Record | Exception  # an error waits for its turn, so that no earlier result is lost

    @property
    def pixels(self) -> int:
        return math.prod(self.record.shape) if isinstance(self.record, Record) else 0


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _record(source: Any, spacing: Sequence[float] | None, channels: int | None) -> Record:
    if _is_path(source) or isinstance(source, Record):
        if spacing is not None:
            raise ValueError("spacing is for arrays: a file states its own. Leave it out.")
        return source if isinstance(source, Record) else read(source, channels=channels)
    if spacing is not None and np.size(spacing) != 3:
        raise ValueError(
            "spacing is a volume's three voxel sizes. A picture's result is in pixels whatever "
            "their size, so leave it out, and scale the contours yourself."
        )
    return Record.of_array(source.detach().cpu() if isinstance(source, Tensor) else source, spacing)


def listed(sources: Any, channels: int | None) -> Iterator[Any]:
    """One path or several sources, with each folder replaced by its images."""
    if isinstance(sources, np.ndarray | Tensor):
        raise TypeError(
            "sources is one array, whose first axis could mean anything. Give [array] for one "
            "image, or list(array) for a batch."
        )
    return chain.from_iterable(
        files_in(Path(source), channels=channels) if _is_path(source) else [source]
        for source in ([sources] if _is_path(sources) else sources)
    )


def _results(pipeline: Pipeline, batch: list[_Input], options: Options) -> Iterator[Prediction]:
    records = []
    for item in batch:
        if isinstance(item.record, Exception):
            raise item.record
        records.append(item.record)
    for item, result in zip(batch, predict_classes(pipeline, records, options), strict=True):
        path = Path(item.source) if _is_path(item.source) else None
        yield replace(with_labels(pipeline.config, result), path=path)


def _in_turn(
    pipeline: Pipeline, batch: list[_Input], options: Options, on_error: OnError | None
) -> Iterator[Prediction]:
    """After an error the rest of the batch goes singly, so that it is pinned on its own source."""
    done = 0
    try:
        for result in _results(pipeline, batch, options):
            done += 1
            yield result
        return
    except (OSError, ValueError) as error:
        if len(batch) == 1:
            if _is_path(batch[0].source):
                error.add_note(f"The file was {batch[0].source}.")
            if on_error is None:
                raise
            on_error(batch[0].source, error)
            return
    for item in batch[done:]:
        yield from _in_turn(pipeline, [item], options, on_error)


def predict_each(
    pipeline: Pipeline,
    sources: Iterable[Any],
    spacing: Sequence[float] | None,
    options: Options,
    on_error: OnError | None = None,
) -> Iterator[Prediction]:
    """Only one batch is read and held at a time."""

    def opened(source: Any) -> _Input:
        try:
            return _Input(source, _record(source, spacing, pipeline.config.preparation.channels))
        except (OSError, ValueError) as error:
            return _Input(source, error)

    for batch in pipeline.batches(map(opened, sources), lambda item: item.pixels):
        yield from _in_turn(pipeline, batch, options, on_error)

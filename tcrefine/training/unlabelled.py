"""Learning from images with no mask, through a first model's own surest masks."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np

from tcrefine._files import atomic
from tcrefine.data.facts import digest
from tcrefine.data.inventory import Inventory
from tcrefine.data.pairs import Labelled
from tcrefine.data.views import Reader
from tcrefine.inference.predicting import predict_classes
from tcrefine.io.folders import files_in
from tcrefine.io.readers import read
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.fitting import progress_bar
from tcrefine.training.job import say

_KEPT, _MOST = 2 / 3, 1500  # the share that joins the labels, of at most so many


def unlabelled_files(folder: Path, channels: int | None) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"--unlabelled needs a folder of images, and {folder} is none.")
    files = files_in(
        folder / "images" if (folder / "images").is_dir() else folder, channels=channels
    )
    return files[:: (len(files) - 1) // _MOST + 1]


def _taught(image: Path, labels: Path, channels: int | None) -> Labelled:
    with warnings.catch_warnings(action="ignore"), np.load(labels) as stored:
        return Labelled(read(image, channels=channels), stored["labels"])


def _label(teacher: TCSegmenter, file: Path, path: Path, data: Inventory) -> None:
    """A file that is labelled already, above all a held-out one, gets no confidence."""
    record = read(file, channels=teacher.preparation.channels)
    labels, confidence = np.zeros(0), np.nan
    if (len(record.shape) == 3) != (teacher.preparation.spacing is not None):
        raise ValueError("volumes and 2D images cannot be mixed.")
    if digest(record.values) not in {
        data.facts[p].image for pairs in data.splits.values() for p in pairs
    }:
        (found,) = predict_classes(teacher.pipeline, [record], teacher.pipeline.options())
        labels, confidence = record.from_stored(found.mask), found.confidence
    with atomic(path, overwrite=True) as unfinished, unfinished.open("wb") as stream:
        np.savez_compressed(stream, labels=labels, confidence=confidence)


def model_labelled(
    teacher: TCSegmenter, files: list[Path], folder: Path, data: Inventory
) -> list[Reader]:
    """The surest of the `teacher`'s masks. They stay in `folder`, for a resumed run."""
    ranked = []
    with progress_bar("Labelling", len(files), "file") as bar:
        for number, file in enumerate(files):
            try:
                if not (path := folder / f"{number}.npz").exists():
                    _label(teacher, file, path, data)
            except ValueError as error:  # one bad file must not end the run
                say(f"  note     {file.name} is passed over: {error}")
            else:
                with np.load(path) as stored:
                    # A model that has missed an object is as sure as one that saw nothing.
                    if stored["labels"].any():
                        ranked.append((-float(stored["confidence"]), file, path))
            bar.update()
    kept = sorted(ranked)[: round(_KEPT * len(ranked))]
    say(
        f"{len(kept)} of {len(files)} unlabelled files join the labels, with the model's own masks."
    )
    return [partial(_taught, file, path, teacher.preparation.channels) for _, file, path in kept]

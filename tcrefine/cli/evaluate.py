"""`evaluate`: scores for predictions or for a checkpoint, against labels."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from tcrefine._console import say
from tcrefine._files import write_text
from tcrefine.cli.batch import for_each
from tcrefine.cli.flags import options_of
from tcrefine.cli.folder import identities, identity
from tcrefine.cli.messages import tell
from tcrefine.cli.predictions import Predictor, Saved
from tcrefine.cli.scores import ScoredCase, doubt, report, scored, table
from tcrefine.data.comparison import Comparison
from tcrefine.data.meaning import Meaning, meaning_of
from tcrefine.data.pairing import Pair, Pairing
from tcrefine.io.folders import Partners, images_for, labels_in, stem
from tcrefine.io.tables import as_csv
from tcrefine.io.values.labels import VOID


def _check_flags(arguments: Namespace) -> None:
    given = [*options_of(arguments)]
    given += [n for n in ("device", "mask_frame") if getattr(arguments, n) not in (None, "auto")]
    if given and not arguments.checkpoint:
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for a model that is run on images. Pass "
            "--checkpoint, or leave it out."
        )
    if arguments.overwrite and not arguments.out:
        raise ValueError("--overwrite is for the table. Name that with -o, or leave it out.")
    if arguments.binary and arguments.mask_kind == "instances":
        raise ValueError("--binary joins the objects that --mask-kind instances tells apart.")


def _check_paths(arguments: Namespace) -> None:
    places = [path for path in (arguments.inputs, arguments.labels, arguments.baseline) if path]
    for path in places:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if (out := arguments.out) and out.exists():
        inputs = identities(file for place in places for file in labels_in(place))
        if out.is_dir() or identity(out) in inputs:
            raise ValueError(f"{out} is a folder or an input. Name a new CSV file.")
        if not arguments.overwrite:
            raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")


def _meaning(arguments: Namespace, pairs: Iterable[Pair], model: Predictor | None) -> Meaning:
    """Of the labels. Only a prediction holds probabilities, and a model knows its classes."""
    kind, ignore = arguments.mask_kind.replace("soft", "auto"), arguments.ignore
    if model and model.meaning.instances:
        kind = "instances"
    elif model and kind == "auto" and len(model.meaning.labels) > 1:
        kind = "labels"
    if model and ignore == "auto" and VOID in model.meaning.labels:
        ignore = None
    meaning = meaning_of(pairs, kind=kind, ignore=ignore, frame=arguments.mask_frame)
    if meaning.doubt and not arguments.binary:
        raise ValueError(meaning.doubt)
    return meaning


def run_evaluate(arguments: Namespace) -> int:
    _check_flags(arguments)
    _check_paths(arguments)
    given, labels = arguments.inputs, arguments.labels
    model = Predictor(arguments) if arguments.checkpoint else None
    inputs = images_for(given, labels) if model else labels_in(given)
    alone = inputs == [given]
    pairing = Pairing(labels, labels_in(given.parent) if alone and labels.is_dir() else inputs)
    files = every = [file for file in pairing.masks if file not in pairing.further]
    if alone and len(files) > 1:
        files = [Partners(labels, labels=True).entry(given)]
    images = Partners(given, files=inputs) if model else None

    @cache
    def pair_of(file: Path) -> Pair:
        pair = pairing.pair(file)
        return pair._replace(image=images.of(file)) if images else pair

    pairs = []
    for file in every if labels.is_dir() else files:
        with suppress(OSError, ValueError):  # it is told when its turn comes
            pairs.append(pair_of(file))
    meaning = _meaning(arguments, pairs, model)
    source = model or Saved(given, files, meaning, arguments)
    others = Saved(arguments.baseline, files, meaning, arguments) if arguments.baseline else None
    how, how_others = (
        Comparison.of(each.meaning, meaning, binary=arguments.binary)
        for each in (source, others or source)
    )
    cases: list[ScoredCase] = []

    def score(file: Path) -> None:
        predicted, label, other, seconds = source.aligned(file, pair_of(file), meaning)
        ours, theirs = scored(predicted, label, how, arguments.tolerance), None
        if others:
            other, label, *_ = others.aligned(file, pair_of(file), meaning, label)
        if other:
            theirs = scored(other, label, how_others, arguments.tolerance)
        cases.append(ScoredCase(stem(file), ours, theirs, seconds))

    failures = for_each(files, score)
    if isinstance(source, Saved):
        source.note_unscored()
    if cases:
        note = doubt(cases, settled=arguments.mask_kind == "labels" or meaning.declared)
        baseline = "the baseline" if others else "the network" if model else None
        say(report(cases, how, baseline, len(failures)), sys.stdout)
        if note:
            tell("note", note)
        if arguments.out:
            write_text(arguments.out, as_csv(table(cases)), overwrite=arguments.overwrite)
    return int(bool(failures) or not cases)

"""`evaluate`: scores for predictions or for a checkpoint, against labels."""

import sys
from argparse import Namespace
from pathlib import Path

from tcrefine._console import say
from tcrefine._files import write_text
from tcrefine.cli.batch import for_each, identities, identity
from tcrefine.cli.messages import tell
from tcrefine.cli.predictions import MaskFinder, Model, Saved
from tcrefine.cli.scores import Case, doubt, report, scored, table
from tcrefine.io.folders import files_in, labels_in, stem
from tcrefine.io.matching import Comparison, Side
from tcrefine.io.tables import as_csv
from tcrefine.io.values.labels import VOID


def _check_table(arguments: Namespace) -> None:
    if (out := arguments.out) and out.exists():
        places = filter(None, (arguments.inputs, arguments.labels, arguments.baseline))
        inputs = identities(file for place in places for file in labels_in(place))
        if out.is_dir() or identity(out) in inputs:
            raise ValueError(f"{out} is a folder or an input. Name a new CSV file.")
        if not arguments.overwrite:
            raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")


def _comparisons(
    arguments: Namespace, files: list[Path], source: Model | Saved, others: Saved | None
) -> tuple[Comparison, Comparison]:
    """For the predictions, and for what they are compared with."""
    # Probabilities are what a prediction may hold; its label still holds labels.
    kind, ignore = (
        "auto" if arguments.mask_kind == "soft" else arguments.mask_kind,
        arguments.ignore,
    )
    if isinstance(source, Model):
        ignore = None if ignore == "auto" and VOID in source.side.labels else ignore
    instances = kind == "instances" or (isinstance(source, Model) and source.instances)
    labels = Side.of(arguments.labels, files, kind, ignore)
    ours, theirs = (
        Comparison.of(each.side, labels, binary=arguments.binary, instances=instances)
        for each in (source, others or source)
    )
    return ours, theirs


def run_evaluate(arguments: Namespace) -> int:
    for path in (arguments.inputs, arguments.labels, arguments.baseline):
        if path and not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
    _check_table(arguments)
    files = labels_in(arguments.labels)
    inputs = (files_in if arguments.checkpoint else labels_in)(arguments.inputs)
    if len(files) > 1 and inputs == [arguments.inputs]:
        files = [MaskFinder(arguments.labels).of(arguments.inputs)]
    source = Model(arguments) if arguments.checkpoint else Saved(arguments.inputs, files, arguments)
    others = Saved(arguments.baseline, files, arguments) if arguments.baseline else None
    how, how_others = _comparisons(arguments, files, source, others)
    cases: list[Case] = []

    def score(file: Path) -> None:
        predicted, label, other, seconds = source.pair(file, how.theirs.kind)
        ours, theirs = scored(predicted, label, how, arguments.tolerance), None
        if others:
            other, label, *_ = others.pair(file, how.theirs.kind, label)
        if other:
            theirs = scored(other, label, how_others, arguments.tolerance)
        cases.append(Case(stem(file), ours, theirs, seconds))

    failures = for_each(files, score)
    if isinstance(source, Saved):
        source.note_unscored()
    if cases:
        baseline = "the baseline" if others else "the network" if arguments.checkpoint else None
        say(report(cases, how, baseline, len(failures)), sys.stdout)
        if note := doubt(cases):
            tell("note", note)
        if arguments.out:
            write_text(arguments.out, as_csv(table(cases)), overwrite=arguments.overwrite)
    return int(bool(failures) or not cases)

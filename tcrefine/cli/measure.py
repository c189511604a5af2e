"""`measure`: masks as they are, with no model."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcrefine._console import say
from tcrefine._files import atomic, write_text
from tcrefine._types import Array
from tcrefine.cli.batch import for_each
from tcrefine.cli.folder import identities, identity
from tcrefine.cli.outputs import check_fits, mesh_writers
from tcrefine.data.meaning import LabelFolder, Meaning
from tcrefine.io.findings import Findings
from tcrefine.io.records import Mask, Record
from tcrefine.io.values.labels import undrawn
from tcrefine.metrics.measures import Scale
from tcrefine.metrics.totals import Row, totals, totals_table


def label_folder(arguments: Namespace, masks: Path, images: Path | None = None) -> LabelFolder:
    frame = getattr(arguments, "mask_frame", "auto")
    return LabelFolder(
        masks, images, kind=arguments.mask_kind, ignore=arguments.ignore, frame=frame
    )


def findings_of(labels: Array, mask: Mask, meaning: Meaning) -> Findings:
    """`labels`, which are numbered as `mask` is, with the meaning of its folder."""
    found = Findings(labels, (), mask.names, mask.coloured, meaning.instances)
    if not meaning.instances:
        return replace(found, labels=() if meaning.is_binary else sorted(meaning.labels))
    if mask.objects is None:
        return replace(found, names={}, coloured=False)
    numbers, first = np.unique(mask.objects, return_index=True)
    classes = mask.values.flat[first].tolist()
    return replace(found, categories=dict(zip(numbers.tolist(), classes, strict=True)))


def _check_new(path: Path, folder: LabelFolder, *, overwrite: bool) -> None:
    if path.exists() and (path.is_dir() or identity(path) in identities(folder.files)):
        raise ValueError(f"{path} is a folder or an input. Name a new CSV file with -o.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


def run_measure(arguments: Namespace) -> int:
    out, overwrite = arguments.out, arguments.overwrite
    if not arguments.masks.exists():
        raise FileNotFoundError(f"{arguments.masks} does not exist. Check the path.")
    if out.suffix.lower() != ".csv":
        raise ValueError(f"-o names the table. End it in .csv, unlike {out}.")
    folder = label_folder(arguments, arguments.masks)
    _check_new(out, folder, overwrite=overwrite)
    if folder.meaning.doubt:
        raise ValueError(folder.meaning.doubt.replace(", or make them one class with --binary", ""))
    rows: dict[str, list[Row]] = {}

    def measure(file: Path) -> None:
        mask = folder.read(file)
        labels = (mask.numbered() if folder.meaning.instances else mask).hard()
        labels = labels if mask.unknown is None else labels * ~mask.unknown
        if labels.min() < 0:
            raise ValueError(
                f"it holds a negative label. If that means 'unknown', pass --ignore {labels.min()}."
            )
        if undrawn(labels > 0) is not None:
            raise ValueError(
                "only some of its slices are drawn. Fill in the others to get a volume."
            )
        record = mask.record or Record(file, labels[..., None])
        check_fits(record, dict.fromkeys(arguments.mesh))
        found = findings_of(labels, mask, folder.meaning)
        name = file.name if file.name not in rows else f"{file.parent.name}/{file.name}"
        rows[name] = totals(found, Scale.of(record, arguments.pixel_size))
        for form in arguments.mesh:
            for path, write in mesh_writers(found, record, out.with_name(file.name), form).items():
                _check_new(path, folder, overwrite=overwrite)
                with atomic(path, overwrite=True) as partial:
                    write(partial)

    failures = for_each(folder.cases, measure)
    if rows:
        write_text(out, totals_table(rows), overwrite=overwrite)
        say(f"{len(rows)} in {out}" + (f"; {len(failures)} failed" if failures else ""))
    return int(bool(failures))

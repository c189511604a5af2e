"""Models from `tcrefine train`, and each image's scores with and without the curve."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.report import RUNS, Row, cached_rows, published_rows
from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.data.inventory import take_inventory
from tcrefine.data.pairs import data_folder
from tcrefine.evaluation import Case, cases_of, score
from tcrefine.inference.confidence import confidence_of, with_confidence
from tcrefine.inference.solving import solve
from tcrefine.training.runs import tuning_of


def trained(name: str, data: str | Path, flags: str = "") -> Path:
    """The run's folder. It resumes, and a finished one is left as it is."""
    folder = RUNS / "train" / name
    if not (folder / "model.safetensors").exists() and main(
        ["train", str(data), "-o", str(folder), *flags.split()]
    ):
        raise SystemExit(f"{name} could not be trained.")
    return folder


def _rows(folder: Path, data: str | Path, split: str) -> list[Row]:
    model, tuned = TCSegmenter.load(folder / "model.safetensors"), tuning_of(folder)
    found = take_inventory(data_folder(data), instances=model.config.instances, only=split)
    confidences = {}

    def curve(case: Case):
        result = with_confidence(
            solve(case.pipeline, case.maps, case.pipeline.options()), case.maps
        )
        confidence = confidence_of(result.contours, result.probability, model.config)
        confidences[case.name, case.slice] = confidence
        return result.mask

    def cases() -> Iterator[Case]:
        for pair in found.splits["train"]:
            yield from cases_of(found, pair, model.pipeline)

    methods = {
        "network": Case.network_labels,
        "tidied": partial(Case.post_processed, **tuned.tidy),
    }
    if tuned.flooded:
        methods["watershed"] = partial(Case.post_processed, **tuned.flooded)
    rows = score(methods | {"curve": curve}, cases())
    return [row | {"confidence": confidences[row["name"], row.get("slice")]} for row in rows]


def scores(
    name: str,
    data: str,
    flags: str,
    split: str,
    *,
    source: Callable[[], Path] | None = None,
    altered: Callable[[str, str], Path] | None = None,
) -> list[Row]:
    """`source` makes the folder to train on, and `altered` that to score, in place of the set's."""
    kind = altered.__name__ if altered else "train"

    def measure() -> list[Row]:
        folder = trained(name, source() if source else data, flags)
        return cached_rows(
            folder / f"{kind}-{split}.csv",
            lambda: _rows(folder, altered(data, split) if altered else data, split),
        )

    return published_rows(f"{kind}-{name}.csv", split, measure)

"""The curve against its controls: `tcrefine ablate` with its defaults, on three data sets."""

import argparse

from benchmarks.models import alone
from benchmarks.report import RESULTS, RUNS, Row, read_rows, report, table, write_rows
from tcrefine import ablate
from tcrefine.ablation.arms import CONTROL, CURVE, MATCHED, PLAIN, WATERSHED
from tcrefine.ablation.summary import METRICS, methods_in
from tcrefine.metrics import gain, grid_of

_LABELS = {"polyps": 32, "breast": 16, "fetal": 8}
_OTHERS = (PLAIN, CONTROL, "plain_crf", MATCHED, WATERSHED)
_SHAPES = {
    "area's error": ("area_error", ".1%"),
    "perimeter's error": ("perimeter_error", ".1%"),
    "HD95": ("hd95", ".1f"),
    "right pieces and holes": ("right_topology", ".0%"),
}


def _rows(data: str, seeds: int, split: str) -> list[Row]:
    labels, published = _LABELS[data], RESULTS / f"ablation-{data}.csv"
    rows = read_rows(published) if split == "test" and published.exists() else []
    if any(row["seed"] == seeds - 1 for row in rows):
        return [row for row in rows if row["seed"] < seeds]
    folder = RUNS / "ablation" / f"{data}-{split}"
    rows = ablate(alone(data, split), folder, labels=labels, seeds=seeds).scores
    if split == "test":
        write_rows(published, rows)
    return rows


def _column(rows: list[Row]) -> list[str]:
    def mean(method: str, key: str) -> float:
        return float(grid_of(rows, method, key)[0].mean())

    present = methods_in(rows)
    return [
        " / ".join(f"{mean(CURVE, key):.3f}" for key in METRICS),
        *(
            " / ".join(str(gain(rows, CURVE, other, key)) for key in METRICS if other in present)
            for other in _OTHERS
        ),
        *(
            " / ".join(f"{mean(method, key):{form}}" for method in (CURVE, WATERSHED, PLAIN))
            for key, form in _SHAPES.values()
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_LABELS, default=list(_LABELS))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    titles = ["the curve", *(f"over `{other}`" for other in _OTHERS), *_SHAPES]
    columns = [_column(_rows(data, arguments.seeds, arguments.split)) for data in arguments.only]
    header = ["", *(f"`{data}`, {_LABELS[data]}" for data in arguments.only)]
    report(arguments.split, "ablation", table(header, zip(titles, *columns, strict=True)))


if __name__ == "__main__":
    main()

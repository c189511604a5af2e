"""The curve against its controls: `tcrefine ablate` with its defaults, on four data sets."""

import argparse

from benchmarks.report import RESULTS, RUNS, Row, read_rows, report, table, write_rows
from tcrefine import ablate
from tcrefine.metrics import gain, grid_of
from tcrefine.study.arms import CONTROL, CURVE, MATCHED, PLAIN, WATERSHED
from tcrefine.study.summary import METRICS, methods_in

# Each set's labels and seeds.
_RUNS = {"polyps": (32, 3), "breast": (16, 3), "fetal": (8, 3), "msra": (250, 1)}
_OTHERS = (PLAIN, CONTROL, "plain_crf", MATCHED, WATERSHED, "without_dice")


def _rows(data: str, seeds: int, split: str) -> list[Row]:
    labels, published = _RUNS[data][0], RESULTS / f"ablation-{data}.csv"
    rows = read_rows(published) if split == "test" and published.exists() else []
    if any(row["seed"] == seeds - 1 for row in rows):
        return [row for row in rows if row["seed"] < seeds]
    folder = RUNS / "ablation" / data
    rows = ablate(data, folder, labels=labels, seeds=seeds, without=["dice"], score_on=split).scores
    if split == "test":
        write_rows(published, rows)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_RUNS, default=list(_RUNS))
    parser.add_argument("--seeds", type=int, default=3, help="at most")
    arguments, lines = parser.parse_args(), []
    for data in arguments.only:
        seeds = min(_RUNS[data][1], arguments.seeds)
        rows = _rows(data, seeds, arguments.split)
        means = " / ".join(f"{grid_of(rows, CURVE, key)[0].mean():.3f}" for key in METRICS)
        gains = (
            " / ".join(
                str(gain(rows, CURVE, other, key)) for key in METRICS if other in methods_in(rows)
            )
            for other in _OTHERS
        )
        lines.append([f"`{data}`, {_RUNS[data][0]}", seeds, means, *gains])
    header = ["set, labels", "seeds", "curve", *(f"over `{other}`" for other in _OTHERS)]
    report(arguments.split, "ablation", table(header, lines))


if __name__ == "__main__":
    main()

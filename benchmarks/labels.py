"""Where the curve helps: `tcrefine ablate` on four data sets, with few labels and with many."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.report import DOCS, RESULTS, RUNS, report, table, write_rows
from tcrefine import ablate
from tcrefine.experiments.ablation import PARTS
from tcrefine.experiments.statistics import Row, gain, grid_of
from tcrefine.experiments.summary import CONTROL, CURVE, METHODS, METRICS, methods_in

_FEW, _MANY = {"steps": 300, "seeds": 3}, {"steps": 600, "seeds": 1}
_RUNS = {
    ("polyps", 32): {**_FEW, "without": PARTS},
    ("polyps", 400): _MANY,
    ("breast", 16): _FEW,
    ("breast", 264): _MANY,
    ("fetal", 8): _FEW,
    ("fetal", 400): _MANY,
    ("msra", 250): _MANY,
}
Results = dict[tuple[str, int], list[Row]]


def _means(rows: list[Row], method: str) -> str:
    return " / ".join(f"{grid_of(rows, method, key)[0].mean():.3f}" for key in METRICS)


def _gains(rows: list[Row], method: str, over: str) -> list[str]:
    return [str(gain(rows, method, over, key)) for key in METRICS]


def _headline(results: Results) -> str:
    lines = [
        [
            f"`{data}`",
            labels,
            _means(rows, CONTROL),
            _means(rows, CURVE),
            *_gains(rows, CURVE, CONTROL),
            " / ".join(_gains(rows, CURVE, "plain_crf")),
        ]
        for (data, labels), rows in results.items()
    ]
    return table(
        ["set", "labels", "tidied network: Dice / F", "curve", "Δ Dice", "Δ F", "over DenseCRF"],
        lines,
    )


def _controls(results: Results) -> str:
    others = ("plain", "logits_tidied")
    lines = [
        [f"`{data}`", labels, *(" / ".join(_gains(rows, other, CONTROL)) for other in others)]
        for (data, labels), rows in results.items()
    ]
    return table(["set", "labels", *(METHODS[other] for other in others)], lines)


def _parts(rows: list[Row]) -> str:
    without = [method for method in methods_in(rows) if method.startswith("without_")]
    return table(["", "Δ Dice", "Δ F"], [[METHODS[m], *_gains(rows, m, CURVE)] for m in without])


def _plot(results: Results, path: Path) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    for axes, (key, title) in zip(figure.subplots(1, 2), METRICS.items(), strict=True):
        for n, name in enumerate(dict.fromkeys(data for data, _ in results)):
            own = {
                labels: gain(r, CURVE, CONTROL, key)
                for (d, labels), r in results.items()
                if d == name
            }
            means, errors = ([100 * change[i] for change in own.values()] for i in (0, 1))
            apart = [labels * (1 + 0.03 * (n - 1)) for labels in own]
            axes.errorbar(apart, means, errors, marker="o", capsize=3, label=name)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(
            xscale="log", xlabel="labelled images", title=f"{title}: points over the tidied network"
        )
        axes.set_xticks([8, 16, 32, 100, 400], ["8", "16", "32", "100", "400"])
        axes.minorticks_off()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    split, results = parser.parse_args().split, {}
    for (data, labels), settings in _RUNS.items():
        name = f"{data}-{labels}"
        found = ablate(
            data, RUNS / "ablation" / name, labels=labels, size=128, score_on=split, **settings
        )
        results[data, labels] = found.scores
        if split == "test":
            write_rows(RESULTS / f"ablation-{name}.csv", found.scores)
    report(split, "headline", _headline(results))
    report(split, "controls", _controls(results))
    report(split, "parts", _parts(results["polyps", 32]))
    _plot(results, (DOCS / "images" if split == "test" else RUNS / "ablation") / "labels.png")


if __name__ == "__main__":
    main()

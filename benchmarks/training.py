"""What `tcrefine train` gives from so many labels in all, and whether what it prints is true."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from benchmarks.models import alone, command, scores
from benchmarks.paired import column
from benchmarks.report import RUNS, Row, report, table
from tcrefine.ablation.summary import metrics_of
from tcrefine.data.pairs import data_folder, pairs_in
from tcrefine.metrics import gain, grid_of

# Each run's set, its labels, its draws, and its other flags.
_RUNS = {
    "polyps-32": ("polyps", 32, 3, ""),
    "breast-16": ("breast", 16, 3, ""),
    "fetal-8": ("fetal", 8, 3, ""),
    "fetal-32": ("fetal", 32, 1, ""),
    "nuclei-32": ("nuclei", 32, 1, "--instances"),
}
_FEW = ("polyps-32", "breast-16", "fetal-8")


def _title(name: str) -> str:
    return "`{}`, {}".format(*_RUNS[name])


def _drawn(name: str, arguments: argparse.Namespace) -> list[Row]:
    data, labels, draws, flags = _RUNS[name]
    given = name, data, f"--labels {labels} {flags}", arguments.split
    seeds = range(min(draws, arguments.seeds))
    return [row for seed in seeds for row in scores(*given, seed, partial(alone, data))]


def _curve(rows: list[Row], key: str) -> np.ndarray:
    """(draws, images)."""
    return grid_of(rows, "curve", key)[0]


def _means(rows: list[Row]) -> str:
    return " / ".join(f"{_curve(rows, key).mean():.3f}" for key in metrics_of(rows))


def _gains(rows: list[Row], over: str) -> str:
    return " / ".join(str(gain(rows, "curve", over, key)) for key in metrics_of(rows))


def defaults(arguments: argparse.Namespace) -> str:
    lines = []
    for name in arguments.only:
        rows = _drawn(name, arguments)
        first = _curve(rows, next(iter(metrics_of(rows))))
        ranks = [
            spearmanr(*both)[0] for both in zip(first, _curve(rows, "confidence"), strict=True)
        ]
        draws = ", ".join(f"{mean:.3f}" for mean in first.mean(1))
        gains = (_gains(rows, other) for other in ("tidied", "watershed"))
        lines.append([_title(name), f"**{_means(rows)}**", draws, *gains, f"{np.mean(ranks):.2f}"])
    header = ["set, labels in all", "curve", "each draw", "over post-processing", "watershed", "ρ"]
    return table(header, lines)


def printed(arguments: argparse.Namespace) -> str:
    lines = []
    for name in (name for name in _FEW if name in arguments.only):
        rows, cells = _drawn(name, arguments), []
        keys = ("printed", "printed_low", "printed_high", "dice")
        for mean, low, high, true in zip(*(_curve(rows, key).mean(1) for key in keys), strict=True):
            missed = "" if low <= true <= high else ", **outside**"
            cells.append(f"{mean:.3f} ({low:.3f} to {high:.3f}) → {true:.3f}{missed}")
        finds = _curve(rows, "false_find")
        false = f"{np.nansum(finds):.0f} of {np.isfinite(finds).sum()}"
        lines.append([_title(name), "<br>".join(cells), false])
    return table(["set, labels in all", "printed Dice → on new images", "false finds"], lines)


def intervals(arguments: argparse.Namespace) -> str:
    """The control is one ratio for all images, chosen in hindsight to cover as many of them."""
    lines = []
    for name in (name for name in arguments.only if _RUNS[name][1] == 32 and not _RUNS[name][3]):
        rows = _drawn(name, arguments)
        true, area, low, high = (
            _curve(rows, key) for key in ("true_area", "area", "area_low", "area_high")
        )
        covered = ((low <= true) & (true <= high)).mean(1)
        errors = np.abs(np.log((true + 1) / (area + 1)))
        ratio = np.exp([[np.quantile(*both)] for both in zip(errors, covered, strict=True)])
        widths = (np.median(own / true) for own in (high - low, area * (ratio - 1 / ratio)))
        shares = ", ".join(f"{share:.0%}" for share in covered)
        lines.append([_title(name), shares, *(f"{width:.2f}" for width in widths)])
    header = ["set, labels in all", "coverage, each draw", "median width", "with one ratio"]
    return table(header, lines)


def _suggested(data: str, labels: int) -> Path:
    """A folder of the images that `suggest` picks from `train`, with their masks."""
    folder, pool = RUNS / "suggested" / data, (data_folder(data) / "train").resolve()
    if not (chosen := folder / "next.csv").exists():
        command("suggest", pool / "images", "-n", labels, "-o", chosen)
    listed = chosen.read_text("utf-8")
    for pair in pairs_in(pool)[0]:
        if f"\n{pair.image.name}," in listed:
            for part, file in (("images", pair.image), ("masks", pair.mask)):
                (link := folder / "train" / part / file.name).parent.mkdir(
                    parents=True, exist_ok=True
                )
                link.unlink(missing_ok=True)
                link.symlink_to(file)
    return folder


def suggested(arguments: argparse.Namespace) -> str:
    """One model of the suggested images is set against each random draw."""
    lines = []
    for name in (name for name in _FEW if name in arguments.only):
        (data, labels, *_), random = _RUNS[name], _drawn(name, arguments)
        source = partial(_suggested, data, labels)
        own = scores(f"{name}-suggested", data, "", arguments.split, 0, source)
        both = [row | {"seed": seed} for seed in {*column(random, "seed")} for row in own]
        both += [row | {"method": "random"} for row in random if row["method"] == "curve"]
        lines.append([_title(name), _means(own), _gains(both, "random")])
    return table(["set, labels in all", "suggested", "over the random draws"], lines)


_TABLES: dict[str, Callable[[argparse.Namespace], str]] = {
    f.__name__: f for f in (defaults, printed, intervals, suggested)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=list(_TABLES))
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_RUNS, default=list(_RUNS))
    parser.add_argument("--seeds", type=int, default=3, help="at most")
    arguments = parser.parse_args()
    for name in arguments.tables:
        report(arguments.split, name, _TABLES[name](arguments))


if __name__ == "__main__":
    main()

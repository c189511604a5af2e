"""The ablation's tables and plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import Row, table
from tcrefine.metrics import losing_share

PLAIN, CRF, UNTRAINED = "plain network", "plain + DenseCRF", "plain + untrained"
CONTROL, END_TO_END = "pixel-loss control", "end-to-end"

Results = dict[str, list[Row]]


def column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def paired(rows: list[Row], others: list[Row], key: str) -> tuple[float, float]:
    """The mean difference and its standard error, with one patient's slices as one cluster."""
    change = column(rows, key) - column(others, key)
    names, cluster = np.unique(column(rows, "name"), return_inverse=True)
    residuals = np.bincount(cluster, change - change.mean())
    return change.mean(), np.sqrt((residuals**2).sum() * len(names) / (len(names) - 1)) / len(
        change
    )


def gain(rows: list[Row], others: list[Row], key: str) -> str:
    mean, error = np.multiply(paired(rows, others, key), 1 if key == "hd95" else 100)
    return f"{mean:+.2f} ± {error:.2f}"


def _overview(results: Results) -> str:
    header = [
        "method",
        "Dice",
        "IoU",
        "boundary F",
        "HD95",
        "Δ Dice",
        "Δ IoU",
        "Δ F",
        "Δ HD95",
        "lose > 2",
        "ok",
        "ms",
    ]
    lines, plain = [], results[PLAIN]
    for name, rows in results.items():
        keys, pieces = ("dice", "iou", "boundary_f", "hd95"), column(rows, "pieces").sum()
        lines.append(
            [
                f"**{name}**" if name == END_TO_END else name,
                *(
                    f"{column(rows, key).mean():.{digits}f}"
                    for key, digits in zip(keys, (4, 4, 3, 1), strict=True)
                ),
                *("" if name == PLAIN else gain(rows, plain, key) for key in keys),
                ""
                if name == PLAIN
                else f"{losing_share(column(rows, 'dice') - column(plain, 'dice')):.1%}",
                f"{column(rows, 'ok').sum() / pieces:.1%}" if pieces else "",
                f"{1000 * np.median(column(rows, 'seconds')):.0f}",
            ]
        )
    return table(header, lines)


def _duels(results: Results) -> str:
    rivals = (
        CRF,
        f"{END_TO_END} network + DenseCRF",
        CONTROL,
        f"{CONTROL} + curve",
        f"{END_TO_END}, logits only",
    )
    pairs = [(END_TO_END, rival) for rival in rivals] + [
        (f"{UNTRAINED}, rsf", f"{UNTRAINED}, logits only")
    ]
    lines = [
        [a, b, *(gain(results[a], results[b], key) for key in ("dice", "boundary_f"))]
        for a, b in pairs
    ]
    return table(["this", "over that", "Δ Dice", "Δ F"], lines)


def _patients(results: Results) -> str:
    names, lines = np.unique(column(results[PLAIN], "name")), []
    for method in (PLAIN, CRF, CONTROL, END_TO_END):
        own = [[row for row in results[method] if row["name"] == name] for name in names]
        cells = [f"{column(rows, 'dice').mean():.3f} / {rows[0]['dice_3d']:.3f}" for rows in own]
        whole = np.mean([rows[0]["dice_3d"] for rows in own])
        mean = f"{column(results[method], 'dice').mean():.3f} / {whole:.3f}"
        lines.append([method, *cells, mean])
    return table(["Dice per slice / in 3D", *names, "mean"], lines)


def tables(results: Results) -> str:
    parts = [_overview(results), _duels(results)]
    return "\n\n".join(parts + ([_patients(results)] if "dice_3d" in results[PLAIN][0] else []))


def plot(results: Results, path: Path) -> None:
    names = [name for name in results if name != PLAIN][::-1]
    figure = Figure((9, 5), layout="constrained")
    colours = [
        "#0a9678" if n == END_TO_END else "#d1495b" if "CRF" in n else "#9aa5b1" for n in names
    ]
    for axes, key, title in zip(
        figure.subplots(1, 2, sharey=True),
        ("dice", "boundary_f"),
        ("Dice", "boundary F"),
        strict=True,
    ):
        means, errors = 100 * np.array([paired(results[n], results[PLAIN], key) for n in names]).T
        axes.barh(names, means, xerr=errors, color=colours)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="points over the plain network")
    figure.savefig(path, dpi=90)

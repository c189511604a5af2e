"""The shipped checkpoints against their controls, each of which is tuned on `val`.

The plain network's rows need `runs/<checkpoint>-plain`, from the config of that name. Without it,
they are kept from the published CSV. Delete `runs/shipped` to score the others again.
"""

import argparse
import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.cases import Method, cases, measure
from benchmarks.paired import column, gain
from benchmarks.report import RESULTS, ROOT, RUNS, Row, cached_rows, report, table, write_rows
from benchmarks.rivals import Crf, dense_crf, tuned_crf
from tcrefine import TCGeodesicRefiner
from tcrefine.experiments.cases import Case
from tcrefine.experiments.tidying import Tidy, tuned_tidy
from tcrefine.metrics import Scores

_DATA = {"photo": "msra", "atrium": "heart"}
_PLAIN, _PLAIN_CRF = "plain network", "plain + DenseCRF"
_CONTROL, _CURVE = "its corrected logits, tidied", "its curve"

Logits = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def _alone() -> Method:
    return lambda z, x: (Tidy().labels(z) > 0, [])


def _crf(data: str, weights: Path, name: str) -> Method:
    def method(settings: Crf) -> Method:
        return lambda z, x: (
            dense_crf(x[0].permute(1, 2, 0).numpy(), z[0, 0].numpy(), settings),
            [],
        )

    def score(settings: Crf) -> list[Scores]:
        rows = measure(method(settings), cases(data, "val", weights)[:: 2 if data == "msra" else 1])
        return [Scores(*(row[name] for name in Scores._fields)) for row in rows]

    start = Crf() if data == "msra" else Crf(3, 1, 10, 13, 2)
    return method(tuned_crf(RESULTS / f"crf-{name}.json", score, start))


@torch.no_grad()
def _tidied(data: str, weights: Path, logits: Logits) -> Method:
    """Tuned on every second photo, or on every second labelled slice."""
    found = []
    for case in cases(data, "val", weights):
        if case.labels.ndim == 2:
            found.append((None, case.inputs[0], case.labels * 1, np.asarray))
            continue
        for z in np.flatnonzero(case.labels.any((0, 1))):
            restore = partial(lambda case, mask: case.assemble([mask > 0])[:, :, 0], case)
            found.append((z, case.inputs[z], case.labels[:, :, z], restore))
    tidy = tuned_tidy(
        [Case("", n, x, logits(z, x), None, *rest) for n, (z, x), *rest in found[::2]]
    )
    print(tidy)
    return lambda z, x: (tidy.labels(logits(z, x)) > 0, [])


def _curves(refiner: TCGeodesicRefiner) -> Method:
    def method(logits: torch.Tensor, image: torch.Tensor) -> tuple[np.ndarray, list]:
        out = refiner(logits, image)
        return (out.mask[0, 0] > 0.5).numpy(), out.contours[0]

    return method


def _results(name: str, split: str) -> dict[str, list[Row]]:
    data, refiner = _DATA[name], TCGeodesicRefiner.load(name)
    ours, plain = ROOT / f"checkpoints/{name}.safetensors", RUNS / f"{name}-plain/model.safetensors"
    methods = {
        "its network": (ours, _alone),
        "its network, tidied": (ours, partial(_tidied, data, ours, lambda z, x: z)),
        "its network + DenseCRF": (ours, partial(_crf, data, ours, name)),
        "its network + the untrained refiner": (ours, partial(_curves, TCGeodesicRefiner())),
        "its network + the paper's preset": (
            ours,
            partial(_curves, TCGeodesicRefiner(preset="paper")),
        ),
        _CONTROL: (
            ours,
            partial(_tidied, data, ours, lambda z, x: refiner(z, x, curves=False).logits),
        ),
        _CURVE: (ours, partial(_curves, refiner)),
    }
    results: dict[str, list[Row]] = {}
    if plain.exists():
        crf = partial(_crf, data, plain, f"{name}-plain")
        methods = {_PLAIN: (plain, _alone), _PLAIN_CRF: (plain, crf), **methods}
    elif split == "test":
        with (RESULTS / f"shipped-{name}.csv").open(encoding="utf-8") as stream:
            for row in csv.DictReader(stream):
                if (method := row.pop("method")) in (_PLAIN, _PLAIN_CRF):
                    row = {k: v if k == "name" else float(v) for k, v in row.items()}
                    results.setdefault(method, []).append(row)

    def score(weights: Path, build: Callable[[], Method]) -> list[Row]:
        return measure(build(), cases(data, split, weights))

    for method, how in methods.items():
        path = RUNS / "shipped" / f"{name}-{split}" / f"{method}.csv"
        results[method] = cached_rows(path, partial(score, *how))
    return results


def _tables(results: dict[str, list[Row]]) -> str:
    keys, curve = ("dice", "boundary_f"), results[_CURVE]
    lines = [
        [
            f"**{method}**" if method == _CURVE else method,
            *(f"{column(rows, key).mean():.3f}" for key in keys),
            *("" if method == _CURVE else gain(curve, rows, key) for key in keys),
        ]
        for method, rows in results.items()
    ]
    text = table(["method", "Dice", "boundary F", "the curve over it: Δ Dice", "Δ F"], lines)
    ok = column(curve, "ok").sum() / column(curve, "pieces").sum()
    text += f"\n\n{ok:.1%} of the contours of 100 pixels or more are `ok`."
    if "dice_3d" not in curve[0]:
        return text
    names, lines = np.unique(column(curve, "name")), []
    for method in (_CONTROL, _CURVE):
        own = [[row for row in results[method] if row["name"] == name] for name in names]
        lines.append(
            [method, *(f"{column(r, 'dice').mean():.3f} / {r[0]['dice_3d']:.3f}" for r in own)]
        )
    return f"{text}\n\n{table(['Dice per slice / in 3D', *names], lines)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    split = parser.parse_args().split
    torch.set_num_threads(1)
    for name in _DATA:
        results = _results(name, split)
        rows = [{"method": method, **row} for method, own in results.items() for row in own]
        write_rows((RESULTS if split == "test" else RUNS / "shipped") / f"shipped-{name}.csv", rows)
        report(split, f"shipped-{name}", _tables(results))


if __name__ == "__main__":
    main()

"""The shipped checkpoints against their controls, each of which is tuned on `val`.

To score a new checkpoint, delete `runs/shipped`. If its network is new too, also delete its
`crf-*.json` and `shipped-*.csv` in `benchmarks/results`.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.cases import Method, cases, measure
from benchmarks.paired import column, gain
from benchmarks.report import (
    RESULTS,
    ROOT,
    RUNS,
    Row,
    cached_rows,
    publish,
    read_rows,
    table,
    write_rows,
)
from benchmarks.rivals import Crf, dense_crf, tuned_crf
from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.evaluation import UNPROCESSED, Case
from tcrefine.inference.maps import Maps
from tcrefine.metrics import Scores
from tcrefine.refiner.classes import Channels
from tcrefine.refiner.cost_maps import CostMaps
from tcrefine.training.tuning import tuned_postprocessing

_DATA = {"photo": "msra", "atrium": "heart"}
_CONTROL, _CURVE = "its corrected logits, tidied", "its curve"
_TWIN = ("plain network", "plain + DenseCRF")

Logits = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def _alone() -> Method:
    return lambda z, x: ((z[0, 0] > 0).numpy(), [])


def _crf(data: str, weights: Path, stored: Path) -> Method:
    def method(settings: Crf) -> Method:
        return lambda z, x: (
            dense_crf(x[0].permute(1, 2, 0).numpy(), z[0, 0].numpy(), settings),
            [],
        )

    def score(settings: Crf) -> list[Scores]:
        rows = measure(method(settings), cases(data, "val", weights)[:: 2 if data == "msra" else 1])
        return [Scores(*(row[name] for name in Scores._fields)) for row in rows]

    start = Crf() if data == "msra" else Crf(3, 1, 10, 13, 2)
    return method(tuned_crf(stored, score, start))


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
    pipeline = TCSegmenter.load(weights).pipeline

    def maps(z: torch.Tensor, x: torch.Tensor) -> Maps:
        return Maps(CostMaps(z, logits(z, x), x), Channels(1, exclusive=False))

    options = tuned_postprocessing(
        [
            Case("", n, pipeline, maps(*both), *rest, subject=number)
            for number, (n, both, *rest) in enumerate(found[::2])
        ],
        UNPROCESSED,
    )
    print(options)
    return lambda z, x: (
        Case("", None, pipeline, maps(z, x), np.zeros(0)).post_processed(**options) > 0,
        [],
    )


def _curves(refiner: TCGeodesicRefiner) -> Method:
    def method(logits: torch.Tensor, image: torch.Tensor) -> tuple[np.ndarray, list]:
        out = refiner(logits, image)
        return (out.mask[0, 0] > 0.5).numpy(), out.contours[0]

    return method


def _results(weights: Path, data: str, split: str, folder: Path, crf: Path) -> dict[str, list[Row]]:
    refiner = TCGeodesicRefiner.load(weights)
    methods: dict[str, Callable[[], Method]] = {
        "its network": _alone,
        "its network, tidied": partial(_tidied, data, weights, lambda z, x: z),
        "its network + DenseCRF": partial(_crf, data, weights, crf),
        "its network + the untrained refiner": partial(_curves, TCGeodesicRefiner()),
        "its network + the paper's preset": partial(_curves, TCGeodesicRefiner(preset="paper")),
        _CONTROL: partial(_tidied, data, weights, lambda z, x: refiner(z, x, curves=False).logits),
        _CURVE: partial(_curves, refiner),
    }

    def score(build: Callable[[], Method]) -> list[Row]:
        return measure(build(), cases(data, split, weights))

    return {
        method: cached_rows(folder / split / f"{method}.csv", partial(score, build))
        for method, build in methods.items()
    }


def _plain_twin(published: Path) -> dict[str, list[Row]]:
    """The stored rows of a network's twin, trained with no refiner. Its weights are not kept."""
    rows = read_rows(published) if published.exists() else []
    twin = {method: [row for row in rows if row["method"] == method] for method in _TWIN}
    return {method: own for method, own in twin.items() if own}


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
    parser.add_argument("--only", choices=_DATA, help="One of the two models.")
    parser.add_argument("--run", action="store_true", help="Score runs/NAME, and publish nothing.")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in [arguments.only] if arguments.only else _DATA:
        weights, crf = ROOT / f"checkpoints/{name}.safetensors", RESULTS / f"crf-{name}.json"
        folder = RUNS / "shipped" / name
        if arguments.run:
            folder = RUNS / name / "scores"
            weights, crf = RUNS / name / "model.safetensors", folder / "crf.json"
        results = _results(weights, _DATA[name], arguments.split, folder, crf)
        if arguments.split == "test" and not arguments.run:
            published = RESULTS / f"shipped-{name}.csv"
            results = _plain_twin(published) | results
            rows = [{"method": method, **row} for method, own in results.items() for row in own]
            write_rows(published, rows)
            publish("results.md", f"shipped-{name}", _tables(results))
        else:
            print(_tables(results))


if __name__ == "__main__":
    main()

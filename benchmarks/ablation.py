"""The ablation: trains what is missing, tunes DenseCRF on `val`, and scores every row.

Each step keeps its result under `runs/`, so the same command resumes. Delete `runs/ablation` to
score again, and `benchmarks/results/crf-*.json` to tune again.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.ablation_tables import CONTROL, CRF, END_TO_END, PLAIN, UNTRAINED, plot, tables
from benchmarks.cases import Method, cases, measure
from benchmarks.report import DOCS, RESULTS, ROOT, RUNS, Row, cached_rows, report, write_rows
from benchmarks.rivals import Crf, dense_crf, tuned_crf
from tcrefine import TCGeodesicRefiner
from tcrefine.metrics import Scores

_MODELS = {"msra": "photo", "heart": "atrium"}
_NEEDS = {
    "photo-head": ["photo-network"],
    "photo-plain": ["photo-network"],
    "photo-control": ["photo-head"],
    "photo": ["photo-head"],
    "atrium-planes": ["atrium-network"],
    "atrium-plain": ["atrium-planes"],
    "atrium-control": ["atrium-planes", "photo-head"],
    "atrium": ["atrium-planes", "photo-head"],
}


def trained(experiment: str) -> Path:
    """An experiment's weights: from its run, from `checkpoints/`, or by training it now."""
    result, bundled = (
        RUNS / experiment / "model.safetensors",
        ROOT / "checkpoints" / f"{experiment}.safetensors",
    )
    if not result.exists() and bundled.exists():
        return bundled
    if not result.exists():
        for earlier in _NEEDS.get(experiment, []):
            trained(earlier)
        command = [sys.executable, "train/fit.py", "--config", f"configs/{experiment}.yaml"]
        subprocess.run(command, cwd=ROOT, check=True)
    return result


def _alone() -> Method:
    return lambda logits, image: ((logits[0, 0] > 0).numpy(), [])


def _crf_with(settings: Crf) -> Method:
    return lambda z, x: (dense_crf(x[0].permute(1, 2, 0).numpy(), z[0, 0].numpy(), settings), [])


def _crf(data: str, experiment: str, start: Crf) -> Method:
    def score(settings: Crf) -> list[Scores]:
        rows = measure(
            _crf_with(settings),
            cases(data, "val", trained(experiment))[:: 2 if data == "msra" else 1],
        )
        return [Scores(*(row[name] for name in Scores._fields)) for row in rows]

    return _crf_with(tuned_crf(RESULTS / f"crf-{experiment}.json", score, start))


def _curves(experiment: str | None = None, **options: Any) -> Method:
    refiner = (
        TCGeodesicRefiner.load(trained(experiment)) if experiment else TCGeodesicRefiner(**options)
    )

    def method(logits: torch.Tensor, image: torch.Tensor) -> tuple[Any, Any]:
        out = refiner(logits, image)
        return (out.mask[0, 0] > 0.5).numpy(), out.contours[0]

    return method


def _corrected(experiment: str | None = None) -> Method:
    refiner = TCGeodesicRefiner.load(trained(experiment)) if experiment else TCGeodesicRefiner()
    return lambda z, x: ((refiner._corrected_logits(z, x)[0, 0] > 0).numpy(), [])


def methods(data: str) -> dict[str, tuple[str, Callable[[], Method]]]:
    """Each row's name, the experiment whose network it starts from, and how to build it."""
    ours = _MODELS[data]
    plain, control = f"{ours}-plain", f"{ours}-control"
    start = Crf() if data == "msra" else Crf(3, 1, 10, 13, 2)
    rows = {PLAIN: (plain, _alone), CRF: (plain, partial(_crf, data, plain, start))}
    rows[f"{UNTRAINED}, logits only"] = (plain, _corrected)
    for model in ("rsf", "dubins", "elastica"):
        rows[f"{UNTRAINED}, {model}"] = (plain, partial(_curves, model=model))
        rows[f"{UNTRAINED}, {model}, no constraint"] = (
            plain,
            partial(_curves, model=model, alignment=None),
        )
    return rows | {
        f"{UNTRAINED}, curvature prior": (
            plain,
            partial(_curves, model="elastica", curvature_prior="estimate"),
        ),
        "plain + the paper's preset": (plain, partial(_curves, preset="paper")),
        CONTROL: (control, partial(_corrected, control)),
        f"{CONTROL} + curve": (control, partial(_curves, control)),
        f"{END_TO_END}, network only": (ours, _alone),
        f"{END_TO_END} network + DenseCRF": (ours, partial(_crf, data, ours, start)),
        f"{END_TO_END}, logits only": (ours, partial(_corrected, ours)),
        END_TO_END: (ours, partial(_curves, ours)),
    }


def _score(data: str, split: str, experiment: str, build: Callable[[], Method]) -> list[Row]:
    return measure(build(), cases(data, split, trained(experiment)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--data", nargs="+", choices=_MODELS, default=list(_MODELS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    split = arguments.split
    for data in arguments.data:
        results = {
            name: cached_rows(
                RUNS / "ablation" / f"{data}-{split}" / f"{name}.csv",
                partial(_score, data, split, *row),
            )
            for name, row in methods(data).items()
        }
        folder = RESULTS if split == "test" else RUNS / "ablation"
        write_rows(
            folder / f"ablation-{data}.csv",
            [{"method": n, **r} for n, rows in results.items() for r in rows],
        )
        report(split, f"ablation-{data}", tables(results))
        plot(results, (DOCS / "images" if split == "test" else folder) / f"ablation-{data}.png")


if __name__ == "__main__":
    main()

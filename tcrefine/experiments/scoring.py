"""One row of scores for each method and held-out case."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from tcrefine.experiments.cases import Case, Method
from tcrefine.metrics import label_scores


@torch.no_grad()
def scored(methods: Mapping[str, Method], cases: Iterable[Case]) -> list[dict[str, Any]]:
    """`seconds` is the time after the network."""
    rows: list[dict[str, Any]] = []
    for number, case in enumerate(cases):
        place = {"name": case.name} | ({} if case.slice is None else {"slice": case.slice})
        for name, method in methods.items():
            if number == 0:
                method(case)  # kernels are compiled on first use
            start = time.perf_counter()
            predicted = method(case)
            seconds = time.perf_counter() - start
            scores = label_scores(case.restore(predicted), case.labels, case.tolerance)
            rows.append({"method": name, **place, **scores._asdict(), "seconds": seconds})
    return rows

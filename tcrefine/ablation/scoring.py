"""One row of scores for each method and held-out case."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from tcrefine._types import Array
from tcrefine.metrics import instance_scores, label_scores, shape_scores
from tcrefine.training.cases import Case, Method


def _scores(case: Case, predicted: Array) -> dict[str, float]:
    """Of instances, the scores of pixels and shapes are those of all objects together."""
    labels, objects = case.labels, {}
    if case.sight.depth is not None:
        objects = instance_scores(predicted, labels)._asdict()
        predicted, labels = predicted.clip(max=1), labels.clip(max=1)
    pixels = label_scores(predicted, labels, case.tolerance)
    return {**objects, **pixels._asdict(), **shape_scores(predicted, labels)._asdict()}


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
            scores = _scores(case, case.restore(predicted))
            rows.append({"method": name, **place, **scores, "seconds": seconds})
    return rows

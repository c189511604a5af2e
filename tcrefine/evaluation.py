"""Scoring on held-out images: the network runs once on each, and any methods finish its maps."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from skimage import measure

from tcrefine._types import Array
from tcrefine.data.inventory import Inventory
from tcrefine.data.pairs import Pair
from tcrefine.inference.maps import Maps, maps_of
from tcrefine.inference.pipeline import Pipeline
from tcrefine.inference.scans import surveyed
from tcrefine.inference.slices import Slices, preprocess
from tcrefine.inference.solving import solve
from tcrefine.io.values.resizing import resize_labels, resize_planes
from tcrefine.metrics import IGNORE, Truth, case_scores, instance_scores
from tcrefine.refiner.options import NO_POSTPROCESSING, Options

_LONGEST_SIDE = 1024  # a larger image that is seen whole is scored at this size
_MOST_CASES, _MOST_VIEWS, _MOST_BYTES = 48, 96, 2**29  # for tuning
_MOST_OBJECTS = 200
_TILES_ACROSS = 4  # of a large image, for tuning
UNPROCESSED = NO_POSTPROCESSING | {"seed_level": Options.seed_level}


@dataclass(frozen=True, eq=False)
class Case:
    """One labelled image, or one slice of a volume, with what a model makes of it."""

    name: str
    slice: int | None  # as its file numbers it
    pipeline: Pipeline
    maps: Maps
    labels: Array
    restore: Callable[[Array], Array] = np.asarray  # from the maps' grid to the labels'
    subject: int = 0
    _scores: dict[str, list[float]] = field(default_factory=dict, init=False)

    @property
    def tolerance(self) -> int:
        return 2 if self.slice is None else 1

    @cached_property
    def _truth(self) -> Truth:
        return Truth(self.labels, self.tolerance)

    def with_curves(self, **options: Any) -> Array:
        return solve(self.pipeline, self.maps, self.pipeline.options(**options)).mask

    def post_processed(self, **options: Any) -> Array:
        """With these steps alone, whatever the model has stored, and with no curve."""
        chosen = self.pipeline.options(**UNPROCESSED | options)
        return solve(self.pipeline, self.maps, chosen, curves=False).mask

    def network_labels(self) -> Array:
        """The network as it is: with no colour head, and no post-processing."""
        return self.maps.network_labels if self.maps.depth is None else self.post_processed()

    def main_scores(self, predicted: Array) -> dict[str, float]:
        """The two whose sum tuning raises. For instances, AP at an IoU of 0.5 and of 0.5 to 0.9."""
        if self.maps.depth is not None:
            scores = instance_scores(self.restore(predicted), self.labels)
            return {"ap50": scores.ap50, "ap": scores.ap}
        dice, boundary_f = self._truth.scores(self.restore(predicted))
        return {"dice": dice, "boundary_f": boundary_f}

    def merit(self, predicted: Array) -> float:
        return sum(self.main_scores(predicted).values())

    def scores_with(self, options: Mapping[str, Any], *, curves: bool) -> list[float]:
        """The main scores under these options, which are worked out once."""
        if (key := repr((curves, sorted(options.items())))) not in self._scores:
            method = self.with_curves if curves else self.post_processed
            self._scores[key] = [*self.main_scores(method(**options)).values()]
        return self._scores[key]

    def all_scores(self, predicted: Array) -> dict[str, float]:
        instances, predicted = self.maps.depth is not None, self.restore(predicted)
        return case_scores(predicted, self.labels, tolerance=self.tolerance, instances=instances)


Method = Callable[[Case], Array]  # a way to finish a case: labels on the grid of its maps


def score(
    methods: Mapping[str, Method],
    cases: Iterable[Case],
    scores: Callable[[Case, Array], dict[str, float]] = Case.all_scores,
) -> list[dict[str, Any]]:
    """A row for each case and method. `seconds` is the time after the network."""
    rows: list[dict[str, Any]] = []
    for number, case in enumerate(cases):
        place = {"name": case.name} | ({} if case.slice is None else {"slice": case.slice})
        for name, method in methods.items():
            if number == 0:
                method(case)  # kernels are compiled on first use
            start = time.perf_counter()
            predicted = method(case)
            seconds = time.perf_counter() - start
            rows.append({"method": name, **place, **scores(case, predicted), "seconds": seconds})
    return rows


def mean_scores(method: Method, cases: Sequence[Case]) -> list[float]:
    """The means of the two main scores."""
    rows = score({"": method}, cases, Case.main_scores)
    names = ("ap50", "ap") if "ap" in rows[0] else ("dice", "boundary_f")
    return [float(np.mean([row[name] for row in rows])) for name in names]


def affordable(cases: Sequence[Case]) -> Sequence[Case]:
    """The first, for a search that floods or draws each object by itself."""
    counts = np.cumsum([measure.label(case.labels.clip(0), return_num=True)[1] for case in cases])
    return cases[: max(int(np.searchsorted(counts, _MOST_OBJECTS)), 3)]


def _reduced(slices: Slices, labels: Array, *, squeezed: bool, cut: bool) -> tuple[Slices, Array]:
    """A large picture shrunk, if the model shrinks it too; or else, to `cut`, its fullest part."""
    values = slices.stack.values[:, :, 0]
    if slices.tile is None and squeezed:
        shape = tuple(
            max(1, round(n * min(_LONGEST_SIDE / max(labels.shape), 1))) for n in labels.shape
        )
        values, labels = resize_planes(values, shape), resize_labels(labels, shape)
    elif cut:
        side = _TILES_ACROSS * slices.tile[0] if slices.tile else _LONGEST_SIDE
        starts = [
            {min(n, max(length - side, 0)) for n in range(0, length, side)}
            for length in labels.shape
        ]
        boxes = [
            np.s_[y : y + side, x : x + side] for y in sorted(starts[0]) for x in sorted(starts[1])
        ]
        box = max(boxes, key=lambda box: np.count_nonzero(labels[box] > 0))
        values, labels = values[box].copy(), labels[box].copy()
    return replace(slices, stack=slices.stack._replace(values=values[:, :, None])), labels


def cases_of(
    data: Inventory, pair: Pair, pipeline: Pipeline, most: int | None = None
) -> Iterator[Case]:
    """An image; a volume's labelled slices; or at `most` so many of its slices, some empty."""
    record, labels, *_ = data.read(pair)
    preparation, options = pipeline.config.preparation, pipeline.options()
    subject = data.subjects[pair]
    slices = surveyed(pipeline, preprocess(preparation, record))

    def maps(index: int) -> Maps:
        return maps_of(pipeline, [slices.view(index)], options, slices.tile)[0]

    if labels.ndim == 2:
        slices, labels = _reduced(slices, labels, squeezed=bool(preparation.size), cut=bool(most))
        yield Case(pair.image.name, None, pipeline, maps(0), labels, subject=subject)
        return
    labels = slices.record.from_stored(record.as_stored(labels))
    chosen = labels.max((0, 1)) > 0
    if most is not None:
        chosen[::4] |= labels.max((0, 1))[::4] != IGNORE
    indices = np.flatnonzero(chosen).tolist()
    for z in indices[:: max(math.ceil(len(indices) / most), 1) if most else 1]:
        number, own = slices.record.slice_number(z), labels[:, :, z].copy()
        yield Case(pair.image.name, number, pipeline, maps(z), own, slices.restored, subject)


def in_turn(data: Inventory, pairs: Sequence[Pair]) -> list[Pair]:
    """In an order whose every start is spread over the files."""
    order = sorted(
        np.random.default_rng(0).permutation(len(pairs)),
        key=lambda n: not data.facts[pairs[n]].keys,
    )
    # Files with an object and files with none take turns, in the proportion that there is of them.
    full = sum(bool(data.facts[pair].keys) for pair in pairs)
    turns = [
        n / full if n < full else (n - full + 0.5) / (len(pairs) - full) for n in range(len(pairs))
    ]
    return [pairs[order[place]] for place in np.argsort(turns, kind="stable")]


def tuning_cases(data: Inventory, models: Mapping[Pair, Pipeline]) -> list[Case]:
    """As many as time and memory allow, each from its file's own model."""
    cases, size, views = list[Case](), 0, 0.0
    for pair in in_turn(data, [*models]):
        for case in cases_of(data, pair, models[pair], max(_MOST_CASES // len(models), 1)):
            cases.append(case)
            size += case.maps.nbytes + case.labels.nbytes
            views += max(case.labels.size / math.prod(case.maps.tile), 1) if case.maps.tile else 1
            if (
                len(cases) >= _MOST_CASES
                or size >= _MOST_BYTES
                or (views >= _MOST_VIEWS and len(cases) >= 8)
            ):
                return cases
    return cases

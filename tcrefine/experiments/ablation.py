"""`ablate`: the plain network against the end-to-end model, on equal budgets."""

import json
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch

from tcrefine._files import write_text
from tcrefine._types import Array
from tcrefine.experiments.cases import Case, Method, cases_of, merits, tuning_cases
from tcrefine.experiments.crf import Crf, has_crf, tuned_crf
from tcrefine.experiments.inventory import take_inventory, with_split
from tcrefine.experiments.plan import Plan, claim, make_plan
from tcrefine.experiments.report import Example, picture, write_report
from tcrefine.experiments.runs import finished, run, say, tuning_of
from tcrefine.experiments.scoring import scored
from tcrefine.experiments.statistics import Row
from tcrefine.experiments.summary import CONTROL, CURVE, summary_rows, verdict
from tcrefine.experiments.tidying import Tidy
from tcrefine.experiments.tuning import corrected, curve_labels
from tcrefine.io.exports import as_csv
from tcrefine.io.ignoring import Ignore
from tcrefine.io.labelled import data_folder
from tcrefine.layer.checkpoint import Location
from tcrefine.layer.segmenter import TCSegmenter

# A part of the search is taken from the tuned model. A part of the loss needs a run of its own.
_SEARCH_PARTS: dict[str, dict[str, Any]] = {
    "tangent": {"alignment": None},
    "curvature": {"model": "rsf", "turning_radius": 0.05},
}
_LOSS_PARTS = ("margin", "dice", "likelihood")
PARTS = (*_SEARCH_PARTS, *_LOSS_PARTS)
_SCORES, _SUMMARY, _REPORT = "scores.csv", "summary.csv", "report.html"
_CRF_CASES = 16


class Ablation(NamedTuple):
    """What `ablate` found, as in its files."""

    verdict: str
    summary: list[dict[str, Any]]  # a row for each method
    scores: list[Row]  # a row for each method, seed and image


def _kept(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        write_text(path, json.dumps(compute()), overwrite=True)
    return json.loads(path.read_text("utf-8"))


def _crf_labels(crf: Crf, case: Case) -> Array:
    return crf.labels(case.image[0].permute(1, 2, 0).numpy(), case.logits[0].numpy())


def _with_crf(plan: Plan, segmenter: TCSegmenter, path: Path) -> Method:
    def search() -> Crf:
        cases = tuning_cases(plan.data, segmenter, _CRF_CASES)
        start = Crf(3, 3, 10, 13, 2)
        return tuned_crf(lambda crf: merits(partial(_crf_labels, crf), cases).mean(), start)

    return partial(_crf_labels, Crf(*_kept(path, search)))


def _methods(
    arm: str, names: list[str], plan: Plan, folder: Path
) -> tuple[TCSegmenter, dict[str, Method]]:
    """The model that a seed's `folder` holds for an arm, and the rows of these `names` from it."""
    segmenter, tuned = finished(folder / arm, plan)
    methods: dict[str, Method] = {}
    for name in names:
        if name == "plain":
            methods[name] = lambda case: Tidy().labels(case.logits)
        elif name == "plain_crf":
            methods[name] = _with_crf(plan, segmenter, folder.parent / "crf.json")
        elif name.endswith("_tidied"):
            methods[name] = lambda case: tuned.tidy.labels(corrected(segmenter, case).logits)
        else:
            options = _SEARCH_PARTS.get(name.removeprefix("without_"), {})
            methods[name] = partial(curve_labels, segmenter, options)
    return segmenter, methods


def _arms(without: Collection[str]) -> Iterator[tuple[str, dict[str, Any], list[str]]]:
    """Each model to train: its name, its module's arguments, and the rows that it gives."""
    yield "plain", {"objective": "network"}, ["plain", CONTROL, *["plain_crf"] * has_crf()]
    searches = [f"without_{part}" for part in _SEARCH_PARTS if part in without]
    yield CURVE, {"objective": "curve"}, ["logits_tidied", CURVE, *searches]
    for part in _LOSS_PARTS:
        if part in without:
            yield (
                f"without_{part}",
                {"objective": "curve", f"{part}_weight": 0.0},
                [f"without_{part}"],
            )


def _rows(arm: str, names: list[str], plan: Plan, folder: Path, split: str) -> list[Row]:
    paths = {name: folder / f"{split}-{name}.json" for name in names}
    new = []
    if missing := [name for name in names if not paths[name].exists()]:
        segmenter, methods = _methods(arm, missing, plan, folder)
        pairs = plan.data.splits[split]
        new = scored(methods, (c for pair in pairs for c in cases_of(plan.data, pair, segmenter)))
        if not new:
            raise ValueError(f"No volume in {split} has a labelled slice, so none can be scored.")
    return [
        row
        for name in names
        for row in _kept(paths[name], partial(list, (r for r in new if r["method"] == name)))
    ]


@torch.no_grad()
def _examples(rows: list[Row], plan: Plan, folder: Path, split: str) -> list[Example]:
    """The first seed's cases on which the curve gains the most, the median and the least."""
    first = ([r for r in rows if r["method"] == m and r["seed"] == 0] for m in (CURVE, CONTROL))
    ranked = sorted(
        zip(*first, strict=True),
        key=lambda both: sum(both[1][k] - both[0][k] for k in ("dice", "boundary_f")),
    )
    pairs = {pair.image.name: pair for pair in plan.data.splits[split]}
    arms = {CONTROL: _methods("plain", [CONTROL], plan, folder)}
    arms[CURVE] = _methods(CURVE, [CURVE], plan, folder)
    examples = []
    for title, place in (("Best", 0), ("Median", len(ranked) // 2), ("Worst", -1)):
        ours, theirs = ranked[place]
        found = []
        for name, (segmenter, methods) in arms.items():
            cases = cases_of(plan.data, pairs[ours["name"]], segmenter)
            case = next(case for case in cases if case.slice == ours.get("slice"))
            found.append(methods[name](case))
        examples.append(Example(title, ours, theirs, picture(case, *found)))
    return examples


def ablate(
    data: Location,
    out: Location,
    *,
    segmenter: TCSegmenter | Location | None = None,
    labels: int | None = None,
    steps: int | None = None,
    size: int | None = None,
    seeds: int = 3,
    binary: bool = False,
    ignore: Ignore = "auto",
    pretrained: bool = True,
    without: Collection[str] = (),
    score_on: Literal["test", "val"] = "test",
) -> Ablation:
    """Find out whether the curve helps on your data. The same call resumes a stopped run.

    Args:
        data: A folder with images/ and masks/, or with train/, val/ and test/ that each have them.
        out: The folder for the models, `scores.csv`, `summary.csv` and `report.html`.
        segmenter: What each run starts from, such as `TCSegmenter(network=..., feature_layer=...)`
            or a checkpoint. It is copied, and never changed. By default a new DeepLabv3+.
        labels: Train on so many files, which each seed chooses anew.
        steps: The steps of each run. By default 10 for each training image, from 600 to 3000.
        size: The side that images are trained at. By default 128 on a CPU, and 256 on a GPU.
        seeds: How often to repeat it all.
        binary: Make every label above 0 the object.
        ignore: The label that means "unknown", or None. By default 255, where there are classes.
        pretrained: Start the default network from ImageNet weights, which are downloaded.
        without: Parts to take away, one at a time: "tangent", "curvature", "margin", "dice" and
            "likelihood". Each of the last three needs one more run for each seed.
        score_on: "val" leaves `test` unseen, but flatters every method that was tuned.
    """
    if unknown := sorted({*without} - {*PARTS}):
        raise ValueError(f"Unknown part {unknown[0]!r}. Choose among {', '.join(PARTS)}.")
    if seeds < 1 or score_on not in ("test", "val"):
        raise ValueError("seeds must be 1 or more, and score_on 'test' or 'val'.")
    folder = Path(out)
    whole = take_inventory(data_folder(Path(data)), binary=binary, ignore=ignore)
    splits = [with_split(whole, labels, seed, test=True) for seed in range(seeds)]
    plan = make_plan(splits[0], steps=steps, size=size, start=segmenter, pretrained=pretrained)
    claim(folder, plan.settings() | {"command": "ablate"}, (_SCORES, _SUMMARY, _REPORT, "seed-0"))
    say(plan)
    rows: list[Row] = []
    fallbacks = 0
    for seed, split in enumerate(splits):
        own, place = replace(plan, data=split), folder / f"seed-{seed}"
        for arm, training, names in _arms(without):
            run(own, place / arm, seed, training, title=f"Seed {seed + 1} of {seeds}, {arm}")
            found = _rows(arm, names, own, place, score_on)
            rows += [{"method": row["method"], "seed": seed, **row} for row in found]
        fallbacks += not tuning_of(place / CURVE).helps

    result = Ablation(verdict(rows), summary_rows(rows), rows)
    write_text(folder / _SCORES, as_csv(rows), overwrite=True)
    write_text(folder / _SUMMARY, as_csv(result.summary), overwrite=True)
    examples = _examples(rows, plan, folder / "seed-0", score_on)
    write_report(folder / _REPORT, rows, examples, plan, score_on, fallbacks)
    say(f"{result.verdict}\nSee {folder / _REPORT}")
    return result

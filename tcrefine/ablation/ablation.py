"""`ablate`: the end-to-end model against its controls, on equal budgets."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from tcrefine._files import write_text
from tcrefine.ablation.arms import ARMS, CURVE, PARTS, PLAIN, ROWS, ArmTuning, rows_by_arm
from tcrefine.ablation.crf import Crf, crf_labels, tuned_crf
from tcrefine.ablation.report import Example, picture, write_report
from tcrefine.ablation.summary import metrics_of, strongest_control, summary_rows, verdict
from tcrefine.checkpoint import Location
from tcrefine.data.meaning import Ignore
from tcrefine.data.pairs import Pair
from tcrefine.data.plan import Overrides
from tcrefine.evaluation import UNPROCESSED, Case, cases_of, score, tuning_cases
from tcrefine.inference.pipeline import Pipeline
from tcrefine.io.tables import as_csv
from tcrefine.metrics.paired import Row
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.folders import CRF, MODEL, read_json, write_json
from tcrefine.training.forks import clear_forks
from tcrefine.training.job import Job, Request, claimed, make_jobs, say
from tcrefine.training.runs import load, run, tuning_of, unseen
from tcrefine.training.tuning import tuned_watershed

_SCORES, _SUMMARY, _REPORT = "scores.csv", "summary.csv", "report.html"


class Ablation(NamedTuple):
    """What `ablate` found, as in its files."""

    verdict: str
    summary: list[dict[str, Any]]  # a row for each method
    scores: list[Row]  # a row for each method, seed and image


def _kept(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        write_json(path, compute())
    return read_json(path)


def _scored_by(job: Job, folder: Path, pipeline: Pipeline, split: str) -> dict[Pair, Pipeline]:
    """Each file's model. With no `val`, that split means the folds, under the tuned options."""
    if pairs := job.plan.data.splits[split]:
        return dict.fromkeys(pairs, pipeline)
    models, options = unseen(job, folder, pipeline), tuning_of(folder).options
    for model in models.values():
        model.refiner.set_options(**options)
    return models


def _model(job: Job, folder: Path, arm: str) -> tuple[Pipeline, ArmTuning]:
    """The model that a seed's `folder` holds for an arm."""
    pipeline, tuned = load(job, folder / arm / MODEL).pipeline, tuning_of(folder / arm)

    def held_out() -> list[Case]:
        return tuning_cases(job.plan.data, unseen(job, folder / arm, pipeline))

    def search() -> Crf:
        cases = held_out()
        return tuned_crf(
            lambda crf, n: cases[n].merit(crf_labels(tuned.tidy, crf, cases[n])),
            len(cases),
            Crf(3, 3, 10, 13, 2),
        )

    return pipeline, ArmTuning(
        tuned.tidy,
        lambda: tuned.flooded or tuned_watershed(held_out(), UNPROCESSED | tuned.tidy),
        lambda: Crf(*_kept(folder / CRF, search)),
    )


def _forget_scores(folder: Path, arm: str) -> None:
    """An arm whose model was deleted is trained again, and the old one's scores go."""
    if not (folder / arm / MODEL).exists():
        names = [f"{name}.*.json" for name, row in ROWS.items() if row.arm == arm]
        for pattern in [*names, CRF] if arm == PLAIN else names:
            for path in folder.glob(pattern):
                path.unlink()


def _rows(job: Job, folder: Path, arm: str, names: list[str], split: str) -> list[Row]:
    paths, new = {name: folder / f"{name}.{split}.json" for name in names}, []
    if missing := [name for name in names if not paths[name].exists()]:
        pipeline, tuning = _model(job, folder, arm)
        models = _scored_by(job, folder / arm, pipeline, split)
        cases = (case for both in models.items() for case in cases_of(job.plan.data, *both))
        if not (new := score({name: ROWS[name].method(tuning) for name in missing}, cases)):
            raise ValueError(f"No volume in {split} has a labelled slice, so none can be scored.")
    return [
        row
        for name in names
        for row in _kept(paths[name], partial(list, (r for r in new if r["method"] == name)))
    ]


def _examples(rows: list[Row], job: Job, folder: Path, split: str) -> list[Example]:
    """The first seed's cases on which the curve gains the most, the median and the least."""
    names, data = (strongest_control(rows), CURVE), job.plan.data
    first = ([r for r in rows if r["method"] == name and r["seed"] == 0] for name in names)
    ranked = sorted(
        zip(*first, strict=True),
        key=lambda both: sum(both[0][k] - both[1][k] for k in metrics_of(rows)),
    )
    pairs = {pair.image.name: pair for pair in data.splits[split] or data.held_out}
    arms = {arm: _model(job, folder, arm) for arm in {ROWS[name].arm for name in names}}
    models = {arm: _scored_by(job, folder / arm, arms[arm][0], split) for arm in arms}
    examples = []
    for title, place in (("Best", 0), ("Median", len(ranked) // 2), ("Worst", -1)):
        theirs, ours = ranked[place]
        found = []
        for name in names:
            pair, arm = pairs[ours["name"]], ROWS[name].arm
            cases, tuning = cases_of(data, pair, models[arm][pair]), arms[arm][1]
            case = next(case for case in cases if case.slice == ours.get("slice"))
            found.append(ROWS[name].method(tuning)(case))
        examples.append(Example(title, ours, theirs, picture(case, *found)))
    return examples


def ablate(
    data: Location,
    out: Location,
    *,
    segmenter: TCSegmenter | Location | None = None,
    encoder: str | None = None,
    labels: int | None = None,
    steps: int | None = None,
    size: int | None = None,
    tile: int | Literal["none"] | None = None,
    intensities: str | None = None,
    mirror: bool | None = None,
    nested: Mapping[Any, Sequence[Any]] | None = None,
    any_shape: bool = False,
    groups: Location | None = None,
    seeds: int = 3,
    binary: bool = False,
    instances: bool = False,
    ignore: Ignore = "auto",
    mask_kind: str = "auto",
    mask_frame: str = "auto",
    pretrained: bool = True,
    device: str | None = None,
    without: Collection[str] = (),
    score_on: Literal["test", "val"] = "test",
) -> Ablation:
    """Find out whether the curve helps on your data. The same call resumes a stopped run.

    Args:
        data: A folder with images/ and masks/, or with train/, val/ and test/ that each have them.
        out: The folder for the models, `scores.csv`, `summary.csv` and `report.html`.
        segmenter: What each run starts from, such as `TCSegmenter.from_smp(...)` or a
            checkpoint. It is copied, and never changed. By default what `train` builds.
        encoder: That model's encoder, as in `TCSegmenter`.
        labels: Train on so many files, which each seed chooses anew.
        steps: The steps of each run. This and the next four are by default chosen from the data.
        size: The side of the views that the network sees.
        tile: How many of an image's pixels a view holds, or "none" for all.
        intensities: "display", "own" or "fixed".
        mirror: Whether training views are mirrored.
        nested: The classes within each class, by the masks' labels or names, such as {2: [3]}.
        any_shape: Promise nothing about connected components and holes.
        groups: A pattern or a CSV table that says which files show one subject, or "none".
        seeds: How often to repeat it all.
        binary: Make every label above 0 the object.
        instances: The masks number objects, which are to be told apart.
        ignore: The label that means "unknown", or None. By default 255, where there are classes.
        mask_kind: "labels", "soft" or "instances", where the masks alone cannot say.
        mask_frame: Whether masks were drawn on photos as "displayed" or as "stored".
        device: Where the networks run, such as "cpu" or "cuda". By default a GPU if there is one.
        pretrained: Download public weights. Without them the encoder is a random tu-resnet18.
        without: Parts to take away, one at a time: "tangent", "curvature", "dice" and
            "likelihood". Each of the last two needs one more run for each seed.
        score_on: "val" leaves `test` unseen, but flatters every method that was tuned.
    """
    if unknown := sorted({*without} - {*PARTS}):
        raise ValueError(f"Unknown part {unknown[0]!r}. Choose among {', '.join(PARTS)}.")
    if seeds < 1 or score_on not in ("test", "val"):
        raise ValueError("seeds must be 1 or more, and score_on 'test' or 'val'.")
    folder = Path(out)
    reading: dict[str, Any] = {"binary": binary, "instances": instances, "ignore": ignore}
    reading |= {"kind": mask_kind, "frame": mask_frame, "groups": groups}
    overrides = Overrides(
        encoder, steps, size, tile, intensities, mirror, pretrained, nested, any_shape
    )
    places = [folder / f"seed-{seed}" for seed in range(seeds)]
    jobs = make_jobs(
        Request(data, folder, reading, overrides, segmenter, labels, device),
        {seed: place / CURVE for seed, place in enumerate(places)},
        test=True,
    )
    if not all(job.plan.data.held_out for job in jobs):
        raise ValueError(
            "Beside those that are scored, an ablation needs two subjects. Add labels."
        )
    first, rows = jobs[0], list[Row]()
    with claimed(first, folder, {"command": "ablate"}, (_SCORES, _SUMMARY, _REPORT, "seed-0")):
        for seed, (job, place) in enumerate(zip(jobs, places, strict=True)):
            # Seeds with the same files share their views. All share what is held out.
            job = replace(
                job, cache=first.cache, view_seed=0 if labels is None else seed, forks=place
            )
            arms = rows_by_arm(without, instances=job.plan.data.instances)
            # The curve's model comes first, so that it is the very one that `train` gives.
            for arm in sorted(arms, key=lambda arm: arm != CURVE):
                _forget_scores(place, arm)
                run(job, place / arm, seed, ARMS[arm], f"Seed {seed + 1} of {seeds}, {arm}")
            clear_forks(place)
            for arm, names in arms.items():
                found = _rows(job, place, arm, names, score_on)
                rows += [{"method": row["method"], "seed": seed, **row} for row in found]

        result = Ablation(verdict(rows, len(first.plan.data.held_out)), summary_rows(rows), rows)
        write_text(folder / _SCORES, as_csv(rows), overwrite=True)
        write_text(folder / _SUMMARY, as_csv(result.summary), overwrite=True)
        fallbacks = sum(not tuning_of(place / CURVE).helps for place in places)
        examples = _examples(rows, first, places[0], score_on)
        write_report(
            folder / _REPORT, result.verdict, rows, examples, first.plan, score_on, fallbacks
        )
        first.cache.clear()
    say(f"{result.verdict}\nSee {folder / _REPORT}")
    return result

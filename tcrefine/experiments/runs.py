"""`train`: fit a model and tune it. Each stage leaves a file, so that a run resumes after it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only

from tcrefine._files import write_text
from tcrefine.experiments.cases import tuning_cases
from tcrefine.experiments.fitting import RESUME_POINT, fit
from tcrefine.experiments.inventory import take_inventory, with_split
from tcrefine.experiments.plan import Plan, claim, make_plan, new_segmenter
from tcrefine.experiments.tidying import Tidy
from tcrefine.experiments.tuning import Tuned, tune
from tcrefine.io.ignoring import Ignore
from tcrefine.io.labelled import data_folder
from tcrefine.layer.checkpoint import Location
from tcrefine.layer.segmenter import TCSegmenter

MODEL, _UNTUNED, _TUNING, _SPLIT = (
    "model.safetensors", "untuned.safetensors", "tuning.json", "split.json",
)  # fmt: skip


@rank_zero_only
def say(text: object) -> None:
    print(str(text).encode(errors="backslashreplace").decode(), flush=True)


def _load(path: Path, plan: Plan) -> TCSegmenter:
    is_own = plan.start is not None and plan.start.config.architecture is None
    return TCSegmenter.load(path, network=new_segmenter(plan).backbone.cpu() if is_own else None)


def tuning_of(folder: Path) -> Tuned:
    stored = json.loads((folder / _TUNING).read_text("utf-8"))
    return Tuned(**stored | {"tidy": Tidy(*stored["tidy"])})


def finished(folder: Path, plan: Plan) -> tuple[TCSegmenter, Tuned]:
    return _load(folder / MODEL, plan), tuning_of(folder)


def run(
    plan: Plan,
    folder: Path,
    seed: int,
    training: Mapping[str, Any],
    trainer: Mapping[str, Any] | None = None,
    title: str = "Training",
) -> bool:
    """Leave a tuned model in `folder`. Returns whether this is the first process."""
    untuned, last = folder / _UNTUNED, folder / RESUME_POINT
    learned = training["objective"] == "curve"
    if (folder / MODEL).exists():
        return True
    write_text(folder / _SPLIT, json.dumps(plan.data.names(), indent=1) + "\n", overwrite=True)
    if not untuned.exists():
        torch.manual_seed(seed)
        segmenter = new_segmenter(plan, download=not last.exists(), keep_head=learned)
        if not fit(segmenter, plan, folder, training, trainer or {}, title):
            return False
        segmenter.save(untuned)
    segmenter = _load(untuned, plan)  # in the precision that users will get
    tuned = tune(segmenter, tuning_cases(plan.data, segmenter), learned=learned)
    segmenter.refiner.set_options(**tuned.options)
    write_text(folder / _TUNING, json.dumps(tuned._asdict(), indent=1) + "\n", overwrite=True)
    segmenter.save(folder / MODEL)
    for path in (untuned, last):
        path.unlink(missing_ok=True)
    return True


def _summary(tuned: Tuned, learned: bool) -> str:
    lines = [f"{'On val':12}Dice   boundary F"]
    lines += [f"  {name:10}{dice:.3f}  {f:.3f}" for name, (dice, f) in tuned.scores.items()]
    if learned and not tuned.helps:
        lines.append(
            "No curve beat the tidied network, so the mildest setting is stored: the curve only "
            "closes the tidied outline."
        )
    return "\n".join([*lines, "Stored " + ", ".join(f"{k}={v}" for k, v in tuned.options.items())])


def train(
    data: Location,
    out: Location,
    *,
    labels: int | None = None,
    steps: int | None = None,
    size: int | None = None,
    seed: int = 0,
    binary: bool = False,
    ignore: Ignore = "auto",
    start: Location | None = None,
    pretrained: bool = True,
    objective: str = "curve",
    trainer: Mapping[str, Any] | None = None,
) -> None:
    """What `tcrefine train` does."""
    folder, root = Path(out), data_folder(Path(data))
    inventory = with_split(
        take_inventory(root, binary=binary, ignore=ignore), labels, seed, test=False
    )
    plan = make_plan(inventory, steps=steps, size=size, start=start, pretrained=pretrained)
    plan = plan.under(trainer or {})
    settings = {**plan.settings(), "command": "train", "seed": seed, "objective": objective}
    claim(folder, settings, (MODEL, _UNTUNED, _TUNING, _SPLIT, RESUME_POINT))
    say(plan)
    if (folder / MODEL).exists():
        say("This run had already finished. For a new one, choose another -o.")
    elif (folder / RESUME_POINT).exists():
        say("Resuming.")
    if run(plan, folder, seed, {"objective": objective}, trainer):
        say(_summary(tuning_of(folder), objective == "curve"))
        say(f"Next: tcrefine segment IMAGES --checkpoint {folder / MODEL} -o out/ --overlay")

"""`train` and `ablate`."""

from argparse import Namespace
from typing import Any

from tcrefine.experiments.ablation import PARTS, ablate
from tcrefine.experiments.fitting import trainer_settings
from tcrefine.experiments.runs import train

_SHARED = ("data", "out", "labels", "steps", "size", "binary", "ignore", "pretrained")


def _shared(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in _SHARED}


def run_train(arguments: Namespace) -> int:
    train(
        **_shared(arguments),
        seed=arguments.seed,
        start=arguments.start,
        objective=arguments.objective,
        trainer=trainer_settings(arguments.trainer),
    )
    return 0


def run_ablate(arguments: Namespace) -> int:
    ablate(
        **_shared(arguments),
        seeds=arguments.seeds,
        segmenter=arguments.start,
        without=PARTS if "all" in arguments.without else arguments.without,
        score_on=arguments.score_on,
    )
    return 0

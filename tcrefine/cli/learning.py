"""`train`, `ablate` and `tune`."""

import sys
from argparse import Namespace
from typing import Any

from tcrefine._console import say

_DATA = ("data", "out", "labels", "binary", "instances", "ignore")
_WISHES = ("encoder", "steps", "size", "tile", "intensities", "mirror", "pretrained")


def _named(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def run_train(arguments: Namespace) -> int:
    from tcrefine.data.plan import Wishes
    from tcrefine.training.fitting import trainer_settings
    from tcrefine.training.train import train

    train(
        **_named(arguments, *_DATA, "seed", "start", "objective", "unlabelled"),
        **_named(arguments, "self_contained", "colour_head"),
        wishes=Wishes(**_named(arguments, *_WISHES)),
        trainer=trainer_settings(arguments.trainer),
    )
    return 0


def run_ablate(arguments: Namespace) -> int:
    from tcrefine.ablation.ablation import ablate
    from tcrefine.ablation.arms import PARTS

    ablate(
        **_named(arguments, *_DATA, *_WISHES, "seeds", "score_on"),
        segmenter=arguments.start,
        without=PARTS if "all" in arguments.without else arguments.without,
    )
    return 0


def run_tune(arguments: Namespace) -> int:
    from tcrefine.segmenter import TCSegmenter
    from tcrefine.training.retuning import retuned
    from tcrefine.training.tuning import summary

    out = arguments.out
    if out.suffix != ".safetensors" or out.is_dir():
        raise ValueError(f"-o names the new model's file. End it in .safetensors, unlike {out}.")
    if out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")
    model = TCSegmenter.load(arguments.checkpoint)
    found = retuned(model, arguments.data, arguments.ignore)
    model.save(out, overwrite=arguments.overwrite, self_contained=arguments.self_contained)
    say(summary(found, instances=model.config.instances, searched=True), sys.stdout)
    return 0

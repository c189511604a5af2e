"""`train`, `ablate` and `tune`."""

import sys
from argparse import Namespace
from typing import Any

from tcrefine._console import say

_OVERRIDES = (
    "encoder",
    "steps",
    "size",
    "tile",
    "intensities",
    "mirror",
    "pretrained",
    "any_shape",
)


def _named(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _reading(arguments: Namespace) -> dict[str, Any]:
    kinds = {"kind": arguments.mask_kind, "frame": arguments.mask_frame}
    return _named(arguments, "ignore", "groups") | kinds


def _nested(arguments: Namespace) -> dict[str, list[str]] | None:
    if arguments.nested is None:
        return None
    nested: dict[str, list[str]] = {}
    for outer, inner in filter(None, arguments.nested):
        nested.setdefault(outer, []).extend(inner)
    return nested


def run_train(arguments: Namespace) -> int:
    from tcrefine.data.plan import Overrides
    from tcrefine.training.fitting import trainer_settings
    from tcrefine.training.job import Request
    from tcrefine.training.train import train

    request = Request(
        arguments.data,
        arguments.out,
        _reading(arguments) | _named(arguments, "binary", "instances"),
        Overrides(**_named(arguments, *_OVERRIDES), nested=_nested(arguments)),
        **_named(arguments, "start", "labels", "device"),
        trainer=trainer_settings(arguments.trainer),
    )
    more = _named(arguments, "seed", "objective", "self_contained", "colour_head")
    train(request, **more)
    return 0


def run_ablate(arguments: Namespace) -> int:
    from tcrefine.ablation.ablation import ablate
    from tcrefine.ablation.arms import PARTS

    ablate(
        **_named(arguments, "data", "out", "labels", "seeds", "score_on", "device", *_OVERRIDES),
        **_named(arguments, "binary", "instances", "ignore", "mask_kind", "mask_frame", "groups"),
        nested=_nested(arguments),
        segmenter=arguments.start,
        without=PARTS if "all" in arguments.without else arguments.without,
    )
    return 0


def run_tune(arguments: Namespace) -> int:
    from tcrefine.networks.devices import choose_device
    from tcrefine.segmenter import TCSegmenter
    from tcrefine.training.retuning import retuned
    from tcrefine.training.validation import summary

    out = arguments.out
    if out.suffix != ".safetensors" or out.is_dir():
        raise ValueError(f"-o names the new model's file. End it in .safetensors, unlike {out}.")
    if out.exists() and not arguments.overwrite:
        raise FileExistsError(f"{out} exists. Pass --overwrite to replace it.")
    model = TCSegmenter.load(arguments.checkpoint).to(choose_device(arguments.device))
    found = retuned(model, arguments.data, **_reading(arguments))
    model.save(out, overwrite=arguments.overwrite, self_contained=arguments.self_contained)
    say(summary(found, model.config.calibration, searched=True), sys.stdout)
    return 0

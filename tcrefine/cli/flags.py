"""Flags that several commands share. This file imports nothing heavy."""

import math
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def or_word(convert: Callable[[str], Any], word: str, meaning: Any) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        return meaning if text.lower() == word else convert(text)

    return number


def distance(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no distance. Give a number of pixels, such as 1.")


def _length(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no size. Give millimetres, such as 0.25.")


# Flags that are passed on as options of the same name. Their defaults stay with the library.
_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"help": "the curvature penalty: rsf, dubins or elastica"},
    "turning_radius": {"type": float, "metavar": "PX", "help": "its length scale"},
    "alignment": {
        "type": or_word(float, "none", None),
        "metavar": "COS",
        "help": "the tangent constraint, from 0 to 1, or none",
    },
    "orientations": {"type": int, "metavar": "K", "help": "the number of angles"},
    "band_width": {"type": float, "metavar": "PX", "help": "how far the curve may move each way"},
    "curvature_prior": {
        "type": or_word(float, "estimate", "estimate"),
        "metavar": "KAPPA",
        "help": "for elastica: a number, or estimate",
    },
    "solver": {"help": "numba or agd"},
    "rounds": {"type": int, "metavar": "N", "help": "the most times that the band is rebuilt"},
    "distance": {"help": "what the tangent prior follows: euclidean, image or mask"},
    "second_look": {
        "action": BooleanOptionalAction,
        "help": "always, or never, run the model again on a closer view, in twice the time",
    },
    "preset": {"help": "paper, for the paper's cost and pipeline"},
    "colour_model": {"help": "the paper preset's region model: mixture or histogram"},
}
MESH_FORMATS = ("stl", "ply", "obj")
FOR_MODELS = ("second_look",)
FOR_CLOSED_CURVES = ("rounds", "distance", "preset", "colour_model")


def options_of(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in _OPTIONS}


def add_options(parser: ArgumentParser, without: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("curve options")
    for name, settings in _OPTIONS.items():
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", default=SUPPRESS, **settings)


def add_overwrite(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing outputs, never inputs"
    )


def add_sizes(parser: ArgumentParser, *, mesh: bool = True) -> None:
    parser.add_argument(
        "--pixel-size",
        type=_length,
        metavar="MM",
        help="a pixel's side in millimetres, to measure files that state none",
    )
    if mesh:
        parser.add_argument(
            "--mesh",
            action="append",
            default=[],
            choices=MESH_FORMATS,
            help="also write each class of a volume as a surface, <name>.<label>.stl and so on",
        )


def add_device(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        help="where the network runs, such as cpu, cuda, cuda:1 or mps (default: a GPU if there "
        "is one)",
    )

"""The commands' arguments. This file imports nothing heavy."""

import math
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tcrefine import __version__
from tcrefine.cli.learning_parser import add_ablate, add_train, add_tune


def _or_word(convert: Callable[[str], Any], word: str, meaning: Any) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        return meaning if text.lower() == word else convert(text)

    return number


def _distance(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is no distance. Give a number of pixels, such as 1.")


# Flags that are passed on as options of the same name. Their defaults stay with the library.
_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"help": "the curvature penalty: rsf, dubins or elastica"},
    "turning_radius": {"type": float, "metavar": "PX", "help": "its length scale"},
    "alignment": {
        "type": _or_word(float, "none", None),
        "metavar": "COS",
        "help": "the tangent constraint, from 0 to 1, or none",
    },
    "orientations": {"type": int, "metavar": "K", "help": "the number of angles"},
    "band_width": {"type": float, "metavar": "PX", "help": "how far the curve may move each way"},
    "curvature_prior": {
        "type": _or_word(float, "estimate", "estimate"),
        "metavar": "KAPPA",
        "help": "for elastica: a number, or estimate",
    },
    "solver": {"help": "numba or agd"},
    "rounds": {"type": int, "metavar": "N", "help": "the most times that the band is rebuilt"},
    "distance": {"help": "what the tangent prior follows: euclidean, image or mask"},
    "second_look": {
        "action": BooleanOptionalAction,
        "help": "whether the model also runs on a closer view, in twice the time",
    },
    "preset": {"help": "paper, for the paper's cost and pipeline"},
    "colour_model": {"help": "the paper preset's region model: mixture or histogram"},
}
_FOR_MODELS = ("second_look",)
_FOR_CLOSED_CURVES = ("rounds", "distance", "preset", "colour_model")


def options_of(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in _OPTIONS}


def _add_options(parser: ArgumentParser, without: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("curve options")
    for name, settings in _OPTIONS.items():
        if name not in without:
            group.add_argument(f"--{name.replace('_', '-')}", default=SUPPRESS, **settings)


def _add_overwrite(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing outputs, never inputs"
    )


def _add_outputs(parser: ArgumentParser, what: str = "mask", *, contours: bool = True) -> None:
    parser.add_argument(
        "-o",
        "--out",
        "--output",
        type=Path,
        required=True,
        help=f"a folder or, for a single input, the {what}'s file name",
    )
    parser.add_argument("--overlay", action="store_true", help="also draw <name>.overlay.png")
    if contours:
        parser.add_argument(
            "--contours",
            action="append",
            default=[],
            choices=("coco", "coco-folder", "geojson", "labelme", "svg"),
            help="also write the contours in this format; may be repeated. coco-folder is one "
            "coco.json for all images, with scores",
        )
        parser.add_argument(
            "--coco-ids",
            type=Path,
            metavar="JSON",
            help="COCO labels whose image and category ids coco.json is to use",
        )
        parser.add_argument(
            "--simplify",
            type=_distance,
            metavar="PIXELS",
            help="give those contours fewer points, moving them by at most this much",
        )
        parser.add_argument(
            "--measure",
            action="store_true",
            help="also write each object's area, perimeter and centroid to <name>.measures.csv",
        )
    _add_overwrite(parser)
    parser.set_defaults(probability=False, review=False)  # only a model gives these


def _add_reading(parser: ArgumentParser) -> None:
    _add_ignore(parser)
    parser.add_argument(
        "--mask-kind",
        choices=("auto", "labels", "soft", "instances"),
        default="auto",
        help="whether grey levels are labels or probabilities; or whether each number, shape or "
        "plane of a stack is an object",
    )


def _add_ignore(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--ignore",
        type=_or_word(_or_word(int, "auto", "auto"), "none", None),
        default="auto",
        metavar="LABEL",
        help="the label that means 'unknown', or none (default: 255, where there are classes)",
    )


def _add_frame(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mask-frame",
        choices=("auto", "displayed", "stored"),
        default="auto",
        help="whether it was drawn after the image's EXIF rotation, or before",
    )


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="tcrefine", description="Turn segmentation masks into closed geodesic contours."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    point: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("X", "Y")}

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")

    add_train(train := command("train", "train and tune a model on a folder of labelled data"))
    _add_ignore(train)
    add_ablate(ablate := command("ablate", "find out whether the curve helps on your data"))
    _add_ignore(ablate)
    add_tune(tune := command("tune", "choose a model's options on labelled images"))
    _add_ignore(tune)

    segment = command("segment", "segment images or volumes with a trained model")
    segment.add_argument("images", type=Path, nargs="+", metavar="IMAGE", help="files or folders")
    segment.add_argument(
        "--checkpoint", default="photo", help="photo (the default), salient, atrium or a file"
    )
    _add_outputs(segment)
    segment.add_argument(
        "--probability", action="store_true", help="also write the soft map, <name>.probability.*"
    )
    segment.add_argument(
        "--review",
        action="store_true",
        help="also write review.csv and review.html, with the least sure results first",
    )
    _add_options(segment)

    refine = command("refine", "refine existing masks")
    refine.add_argument("image", type=Path, metavar="IMAGE", help="a file or a folder")
    refine.add_argument(
        "mask", type=Path, metavar="MASK", help="a file, or a folder paired by name"
    )
    refine.add_argument(
        "--checkpoint",
        "--refiner",
        type=_or_word(str, "none", None),
        default="photo",
        help="photo (the default), a trained model's or refiner's file, "
        "or none for the untrained refiner",
    )
    _add_reading(refine)
    _add_frame(refine)
    _add_outputs(refine)
    _add_options(refine, _FOR_MODELS)

    trace = command("trace", "outline an object from a scribble inside it, with no network")
    trace.add_argument("image", type=Path, metavar="IMAGE", help="a file or a folder")
    trace.add_argument(
        "scribble", type=Path, metavar="SCRIBBLE", help="an image of a stroke or of dots"
    )
    trace.add_argument("--source", **point, help="a point on the object's boundary")
    trace.add_argument(
        "--tangent", type=float, metavar="RADIANS", help="the boundary's angle there"
    )
    _add_frame(trace)
    _add_outputs(trace)
    _add_options(trace, ("preset", "colour_model", *_FOR_MODELS))

    follow = command("follow", "find the centre line of a vessel, road or crack")
    follow.add_argument("image", type=Path, metavar="IMAGE")
    follow.add_argument("--source", **point, required=True, help="one end")
    follow.add_argument("--target", **point, required=True, help="the other")
    follow.add_argument("--guide", type=Path, help="an image of a rough stroke along it")
    follow.add_argument(
        "--direction-field", type=Path, metavar="NPY", help="vectors (H, W, 2) as (x, y)"
    )
    follow.add_argument("--width", type=float, metavar="PX", help="its width, if known")
    follow.add_argument(
        "--shade", choices=("bright", "dark"), help="how it stands out (default: try both)"
    )
    _add_outputs(follow, "CSV", contours=False)
    _add_options(follow, (*_FOR_CLOSED_CURVES, *_FOR_MODELS))

    evaluate = command("evaluate", "score predictions, or a checkpoint, against labels")
    evaluate.add_argument(
        "inputs", type=Path, metavar="PREDICTIONS", help="masks; with --checkpoint, images"
    )
    evaluate.add_argument("labels", type=Path, metavar="LABELS", help="paired by name")
    evaluate.add_argument(
        "--checkpoint", help="segment the images, and compare with its own network"
    )
    evaluate.add_argument("--baseline", type=Path, help="other predictions, for paired differences")
    evaluate.add_argument(
        "--tolerance",
        type=_distance,
        metavar="PX",
        help="of boundary F (default: 2, or 1 for volumes)",
    )
    evaluate.add_argument(
        "--binary", action="store_true", help="make every label above 0 the object, on both sides"
    )
    evaluate.add_argument(
        "-o", "--out", "--output", type=Path, help="a CSV file for each image's scores"
    )
    _add_reading(evaluate)
    _add_frame(evaluate)
    _add_overwrite(evaluate)
    _add_options(evaluate)
    return parser

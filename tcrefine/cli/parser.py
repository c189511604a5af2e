"""The commands' arguments. This file imports nothing heavy."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from tcrefine import __version__
from tcrefine.cli.flags import (
    FOR_CLOSED_CURVES,
    FOR_MODELS,
    add_device,
    add_options,
    add_overwrite,
    add_sizes,
    distance,
    or_word,
)
from tcrefine.cli.labels_parser import add_evaluate, add_frame, add_reading
from tcrefine.cli.learning_parser import add_ablate, add_suggest, add_train, add_tune


def _add_outputs(
    parser: ArgumentParser, what: str = "mask", *, contours: bool = True, volumes: bool = True
) -> None:
    parser.add_argument(
        "-o",
        "--out",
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
            type=distance,
            metavar="PIXELS",
            help="give those contours fewer points, moving them by at most this much",
        )
        parser.add_argument(
            "--measure",
            action="store_true",
            help="also measure each object in <name>.measures.csv, and each class in totals.csv",
        )
        add_sizes(parser, mesh=volumes)
    add_overwrite(parser)
    parser.set_defaults(probability=False, review=False, mesh=[])  # for those that lack the flags


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="tcrefine", description="Turn segmentation masks into closed geodesic contours."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    point: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("X", "Y")}

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )

    add_suggest(command("suggest", "choose which images of a folder to label"))
    add_train(train := command("train", "train and tune a model on a folder of labelled data"))
    add_ablate(ablate := command("ablate", "find out whether the curve helps on your data"))
    add_tune(tune := command("tune", "choose a model's options on labelled images"))
    for learning in (train, ablate, tune):
        add_reading(learning)
        add_frame(learning)

    segment = command("segment", "segment images or volumes with a trained model")
    segment.add_argument("images", type=Path, nargs="+", metavar="IMAGE", help="files or folders")
    segment.add_argument(
        "--checkpoint", help="a model's file, or photo (the default for photos), salient or atrium"
    )
    add_device(segment)
    _add_outputs(segment)
    segment.add_argument(
        "--probability", action="store_true", help="also write the soft map, <name>.probability.*"
    )
    segment.add_argument(
        "--review",
        action="store_true",
        help="also write review.csv and review.html, with the least sure results first",
    )
    add_options(segment)

    refine = command("refine", "refine existing masks")
    refine.add_argument("image", type=Path, metavar="IMAGE", help="a file or a folder")
    refine.add_argument(
        "mask", type=Path, metavar="MASK", help="a file, or a folder paired by name"
    )
    refine.add_argument(
        "--refiner",
        type=or_word(str, "none", None),
        default="photo",
        help="photo (the default), a trained model's or refiner's file, "
        "or none for the untrained refiner",
    )
    refine.add_argument(
        "--no-guard",
        dest="guard",
        action="store_false",
        help="take the curves even where the image gives no reason to move an outline",
    )
    add_device(refine)
    add_reading(refine)
    add_frame(refine)
    _add_outputs(refine)
    add_options(refine, FOR_MODELS)

    trace = command("trace", "outline an object from a scribble inside it, with no network")
    trace.add_argument("image", type=Path, metavar="IMAGE", help="a file or a folder")
    trace.add_argument(
        "scribble", type=Path, metavar="SCRIBBLE", help="an image of a stroke or of dots"
    )
    trace.add_argument("--source", **point, help="a point on the object's boundary")
    trace.add_argument(
        "--tangent", type=float, metavar="RADIANS", help="the boundary's angle there"
    )
    add_frame(trace)
    _add_outputs(trace, volumes=False)
    add_options(trace, ("preset", "colour_model", *FOR_MODELS))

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
    add_options(follow, (*FOR_CLOSED_CURVES, *FOR_MODELS))

    measure = command("measure", "measure masks as they are: areas, volumes and diameters")
    measure.add_argument("masks", type=Path, metavar="MASKS", help="a file or a folder")
    measure.add_argument("-o", "--out", type=Path, required=True, metavar="CSV", help="the table")
    add_sizes(measure)
    add_reading(measure)
    add_overwrite(measure)

    export = command("export", "write a model's network as an ONNX file")
    export.add_argument("checkpoint", metavar="CHECKPOINT", help="photo, salient, atrium or a file")
    export.add_argument("-o", "--out", type=Path, required=True, metavar="ONNX", help="the file")
    add_overwrite(export)

    evaluate = command("evaluate", "score predictions, or a checkpoint, against labels")
    add_evaluate(evaluate)
    return parser

"""The flags that say how labels are read, and the arguments of `evaluate`. Nothing heavy."""

from argparse import ArgumentParser
from pathlib import Path

from tcrefine.cli.flags import add_device, add_options, add_overwrite, distance, or_word


def add_reading(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mask-kind",
        choices=("auto", "labels", "soft", "instances"),
        default="auto",
        help="whether the masks' numbers are classes (labels), probabilities (soft) or objects "
        "(instances); by default all the masks together decide",
    )
    parser.add_argument(
        "--ignore",
        type=or_word(or_word(int, "auto", "auto"), "none", None),
        default="auto",
        metavar="LABEL",
        help="the label that means 'unknown', or none (default: 255, where there are classes)",
    )


def add_frame(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mask-frame",
        choices=("auto", "displayed", "stored"),
        default="auto",
        help="whether masks were drawn after their image's EXIF rotation, or before",
    )


def add_evaluate(evaluate: ArgumentParser) -> None:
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
        type=distance,
        metavar="PX",
        help="of boundary F (default: 2, or 1 for volumes)",
    )
    evaluate.add_argument(
        "--binary", action="store_true", help="make every label above 0 the object, on both sides"
    )
    evaluate.add_argument("-o", "--out", type=Path, help="a CSV file for each image's scores")
    add_reading(evaluate)
    add_frame(evaluate)
    add_overwrite(evaluate)
    add_device(evaluate)
    add_options(evaluate)

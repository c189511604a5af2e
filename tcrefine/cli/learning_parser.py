"""The arguments of `train`, `ablate`, `tune` and `suggest`. This file imports nothing heavy."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from pathlib import Path

from tcrefine.cli.flags import add_device, add_overwrite


def _at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise ArgumentTypeError(f"give a whole number of at least {least}, not {text}.")
        return int(text)

    return number


def _tile(text: str) -> int | str:
    return "none" if text.lower() == "none" else _at_least(8)(text)


def _nesting(text: str) -> tuple[str, list[str]] | None:
    outer, _, inner = text.partition(":")
    if not (inner or text.lower() == "none"):
        raise ArgumentTypeError(f"write OUTER:INNER, such as 2:3, or none; not {text}.")
    return (outer, inner.split(",")) if inner else None


def _add_data(parser: ArgumentParser, out: str, what: str) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="holds images/ and masks/, or train/, val/, test/")
    add("-o", "--out", type=Path, required=True, metavar=out, help=what)
    add(
        "--groups",
        metavar="PATTERN",
        help="which files show one subject: a regular expression that picks it from a file's name, "
        "a .csv table of file,group, or none",
    )
    add_device(parser)


def _add_self_contained(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--self-contained",
        action="store_true",
        help="put frozen encoders into the model's file, for machines with no network",
    )


def _add_shared(parser: ArgumentParser) -> None:
    _add_data(parser, "RUN", "a folder")
    add = parser.add_argument
    add("--labels", type=_at_least(1), metavar="N", help="train on a seeded choice of N files")
    add("--binary", action="store_true", help="make every label above 0 the object")
    add("--instances", action="store_true", help="the masks number objects, which may touch")
    add(
        "--encoder",
        metavar="NAME",
        help="frozen ones by hub name or folder, joined by + (default: dinov2-small+"
        "sam2.1-hiera-tiny; for instances the second), unet3d (the default for scans of near-cubic "
        "voxels), "
        "or any of segmentation-models-pytorch, such as the fast tu-resnet18",
    )
    add("--from", dest="start", metavar="CHECKPOINT", help="fine-tune a shipped model or a file")
    add(
        "--no-pretrained",
        dest="pretrained",
        action="store_false",
        help="train tu-resnet18 from random weights, and download nothing",
    )
    add = parser.add_argument_group("what the plan would choose from the data").add_argument
    add("--steps", type=_at_least(1), metavar="N")
    add("--size", type=_at_least(32), metavar="PX", help="the side of what the network sees")
    add("--tile", type=_tile, metavar="PX", help="how much of an image that holds; none for all")
    add(
        "--intensities",
        choices=("display", "own", "fixed"),
        help="as displayed, each file by its own range, or all by the training set's",
    )
    add("--mirror", action=BooleanOptionalAction, help="whether training views are mirrored")
    add(
        "--nested",
        type=_nesting,
        nargs="+",
        metavar="OUTER:INNER",
        help="classes that lie within another, by label or name, such as 2:3; or none",
    )
    add("--any-shape", action="store_true", help="promise neither one component nor no holes")


def add_train(parser: ArgumentParser) -> None:
    _add_shared(parser)
    parser.add_argument("--seed", type=_at_least(0), default=0, metavar="N")
    parser.add_argument(
        "--objective",
        choices=("curve", "network", "matched"),
        default="curve",
        help="network and matched train the controls, on the same budget",
    )
    parser.add_argument(
        "--colour-head",
        action="store_true",
        help="for photos: correct the logits with the head of the photo model (research use only)",
    )
    _add_self_contained(parser)
    parser.epilog = "Any --trainer.NAME VALUE goes to Lightning's Trainer."


def add_ablate(parser: ArgumentParser) -> None:
    _add_shared(parser)
    parser.add_argument("--seeds", type=_at_least(1), default=3, metavar="N", help="default: 3")
    parser.add_argument(
        "--without",
        nargs="+",
        action="extend",
        default=[],
        choices=("tangent", "curvature", "dice", "likelihood", "all"),
        help="add a row with this part taken away; those of the loss need runs of their own",
    )
    parser.add_argument(
        "--score-on", choices=("test", "val"), default="test", help="val leaves test unseen"
    )


def add_tune(parser: ArgumentParser) -> None:
    _add_data(parser, "FILE", "the tuned model's .safetensors file")
    parser.add_argument("--checkpoint", required=True, help="photo, salient, atrium or a file")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    _add_self_contained(parser)


def add_suggest(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="images or scans, which need no labels")
    add("-n", type=_at_least(1), default=16, metavar="N", help="how many to label (default: 16)")
    add("-o", "--out", type=Path, required=True, metavar="CSV", help="the table of their names")
    add("--labelled", type=Path, metavar="DATA", help="what is labelled already, as train takes it")
    add("--encoder", default="dinov2-small", metavar="NAME", help="a frozen one, or its folder")
    add_device(parser)
    add_overwrite(parser)

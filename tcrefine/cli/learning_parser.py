"""The arguments of `train` and `ablate`. This file imports nothing heavy."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path


def _at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise ArgumentTypeError(f"give a whole number of at least {least}, not {text}.")
        return int(text)

    return number


def _add_shared(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="holds images/ and masks/, or train/, val/, test/")
    add("-o", "--out", "--output", type=Path, required=True, metavar="RUN", help="a folder")
    add("--labels", type=_at_least(1), metavar="N", help="train on a seeded choice of N files")
    add("--steps", type=_at_least(1), metavar="N", help="default: 10 an image, from 600 to 3000")
    add("--size", type=_at_least(32), metavar="N", help="default: 128 px on a CPU, 256 on a GPU")
    add("--binary", action="store_true", help="make every label above 0 the object")
    add("--from", dest="start", metavar="CHECKPOINT", help="fine-tune photo, atrium or a file")
    add(
        "--no-pretrained",
        dest="pretrained",
        action="store_false",
        help="start from random weights, and download nothing",
    )


def add_train(parser: ArgumentParser) -> None:
    _add_shared(parser)
    parser.add_argument("--seed", type=_at_least(0), default=0, metavar="N")
    parser.add_argument(
        "--objective",
        choices=("curve", "network"),
        default="curve",
        help="network trains the plain control, on the same budget",
    )
    parser.epilog = "Any --trainer.NAME VALUE goes to Lightning's Trainer."


def add_ablate(parser: ArgumentParser) -> None:
    _add_shared(parser)
    parser.add_argument("--seeds", type=_at_least(1), default=3, metavar="N", help="default: 3")
    parser.add_argument(
        "--without",
        nargs="+",
        action="extend",
        default=[],
        choices=("tangent", "curvature", "margin", "dice", "likelihood", "all"),
        help="add a row with this part taken away; the loss's three need runs of their own",
    )
    parser.add_argument(
        "--score-on", choices=("test", "val"), default="test", help="val leaves test unseen"
    )

"""The command line."""

import sys
from collections.abc import Sequence
from importlib import import_module

from tcrefine.cli.parser import build_parser

_HOMES = {"evaluate": "evaluate", "train": "learning", "ablate": "learning"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if any input failed, and 2 if the command could not start."""
    parser = build_parser()
    parsed, rest = parser.parse_known_args(arguments)
    if rest and not (parsed.command == "train" and rest[0].startswith("--trainer")):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    parsed.trainer = rest
    # Imported only now, so that --help needs no torch.
    module = import_module(f"tcrefine.cli.{_HOMES.get(parsed.command, 'commands')}")
    try:
        return int(getattr(module, f"run_{parsed.command}")(parsed))
    except (ImportError, OSError, TypeError, ValueError) as error:
        print(f"tcrefine: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("tcrefine: stopped. Run the same command to go on.", file=sys.stderr)
        return 130

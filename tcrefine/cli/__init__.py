"""The command line."""

import sys
from collections.abc import Sequence
from importlib import import_module

from tcrefine.cli.parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if any input failed, and 2 if the command could not start."""
    parsed = build_parser().parse_args(arguments)
    # Imported only now, so that --help needs no torch.
    module = import_module(
        f"tcrefine.cli.{'evaluate' if parsed.command == 'evaluate' else 'commands'}"
    )
    try:
        return int(getattr(module, f"run_{parsed.command}")(parsed))
    except (ImportError, OSError, TypeError, ValueError) as error:
        print(f"tcrefine: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("tcrefine: stopped. Run the same command to go on.", file=sys.stderr)
        return 130

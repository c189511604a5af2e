"""The command line."""

import io
import sys
from collections.abc import Sequence
from importlib import import_module

from tcrefine._console import say
from tcrefine.cli.messages import cause_of, is_expected, tell
from tcrefine.cli.parser import build_parser

# The modules of the commands that have none of their own name.
_HOMES = {
    "follow": "trace",
    "export": "segment",
    "train": "learning",
    "ablate": "learning",
    "tune": "learning",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if any input failed, and 2 if the command could not start."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    parsed, rest = parser.parse_known_args(arguments)
    if rest and not (parsed.command == "train" and rest[0].startswith("--trainer")):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    parsed.trainer = rest
    try:
        # Imported only now, so that --help needs no torch.
        module = import_module(f"tcrefine.cli.{_HOMES.get(parsed.command, parsed.command)}")
        return int(getattr(module, f"run_{parsed.command}")(parsed))
    except KeyboardInterrupt:
        say("tcrefine: stopped. Run the same command to go on.")
        return 130
    except Exception as error:
        if not is_expected(error):
            raise
        tell("error", cause_of(error))
        return 2

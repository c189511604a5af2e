"""Printing text that a stream's encoding may not hold."""

import sys
from typing import TextIO

from tqdm import tqdm


def say(message: str, stream: TextIO | None = None) -> None:
    """Print to `stream`, by default standard error, escaping what its encoding cannot hold."""
    stream = stream or sys.stderr
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(message.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()  # a full disk must fail here, and not after the status is decided

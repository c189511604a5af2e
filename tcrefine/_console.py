"""Printing a line above the progress bar."""

import sys
from typing import TextIO

from tqdm import tqdm


def say(message: str, stream: TextIO | None = None) -> None:
    """Print to `stream`, by default standard error."""
    stream = stream or sys.stderr
    tqdm.write(message, file=stream)
    stream.flush()  # a full disk must fail here, and not after the status is decided

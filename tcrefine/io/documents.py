"""Loading JSON, within limits."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 256_000_000
MAX_VALUES = 30_000_000  # each takes up to 100 bytes once it is parsed
MAX_DEPTH = 32

_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NO_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def _text(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:  # older tools write Windows' own code page
        return content.decode("cp1252", errors="backslashreplace")


def load_json(path: Path) -> Any:
    """In any of Unicode's encodings. The limits are checked before it is parsed."""
    if not path.is_file():
        raise ValueError("it is not a file.")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over the limit of {MAX_BYTES // 10**6} MB. Split it.")
    text = _text(path.read_bytes())
    bare = _STRING.sub("", text).encode()
    brackets = bare.translate(None, _NO_BRACKETS)
    if bare.count(b",") + len(brackets) // 2 > MAX_VALUES:
        raise ValueError(f"it is over the limit of {MAX_VALUES:,} values. Split it.")
    steps = 2 * np.isin(np.frombuffer(brackets, np.uint8), list(b"[{")).astype(np.int8) - 1
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH:
        raise ValueError(f"it is nested over the limit of {MAX_DEPTH} levels.")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is cut off or is not JSON ({error}).") from None

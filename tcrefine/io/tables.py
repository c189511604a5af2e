"""Tables as CSV, in which a user's text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    if not isinstance(value, float):
        return value
    # A cell's area in square millimetres would round to nothing.
    return float(f"{value:.6g}") if abs(value) < 0.1 else round(value, 6)


def _line(values: Iterable[Any]) -> str:
    # The writer quotes the characters of its own line ending, so that must hold both kinds.
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(_cell, values))
    return text.getvalue().removesuffix("\r\n") + "\n"


def as_csv(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    names = list({name: 0 for row in (columns, *rows) for name in row})
    return _line(names) + "".join(_line(map(row.get, names)) for row in rows)

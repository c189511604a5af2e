"""Where results go, and how they are written."""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from tcrefine._files import write_text
from tcrefine.io.tables import as_csv

ROOT = Path(__file__).resolve().parents[1]
RESULTS, RUNS, DOCS = ROOT / "benchmarks" / "results", ROOT / "runs", ROOT / "docs"

Row = dict[str, Any]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Print a table, and put it between its markers in the docs, where it stands once."""
    print(f"\n{text}\n", flush=True)
    path, marker = DOCS / page, f"<!-- {section} -->"
    pattern = re.compile(f"{marker}.*?<!-- end -->", re.DOTALL)
    updated = pattern.sub(lambda _: f"{marker}\n{text}\n<!-- end -->", path.read_text("utf-8"))
    write_text(path, updated, overwrite=True)


def report(split: str, section: str, text: str) -> None:
    """Only figures from `test` are published."""
    if split == "test":
        publish("results.md", section, text)
    else:
        print(f"\n{text}\n", flush=True)


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    write_text(path, as_csv(rows), overwrite=True)


def cached_rows(path: Path, compute: Callable[[], list[Row]]) -> list[Row]:
    """Rows from an earlier run if there are any, which is what makes a benchmark resumable."""
    if not path.exists():
        print(f"Measuring {path.relative_to(RUNS)}", flush=True)
        write_rows(path, compute())
    return read_rows(path)


def published_rows(name: str, split: str, compute: Callable[[], list[Row]]) -> list[Row]:
    """Those of `test` are kept in the results, and are not measured again while they are there."""
    if split != "test":
        return compute()
    if not (path := RESULTS / name).exists():
        write_rows(path, compute())
    return read_rows(path)


def read_rows(path: Path) -> list[Row]:
    with path.open(encoding="utf-8") as stream:
        return [
            {k: v if k in ("name", "method") else float(v) for k, v in row.items()}
            for row in csv.DictReader(stream)
        ]

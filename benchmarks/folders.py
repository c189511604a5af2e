"""How the time to read a data folder grows with its files: `python -m benchmarks.folders`."""

import json
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from benchmarks.report import table
from benchmarks.timing import HEADER, Target, compared, interleaved
from tcrefine.data.inventory import take_inventory

_SQUARE = np.pad(np.full((16, 16), 255, np.uint8), 8)


def _labelme(root: Path, case: int) -> None:
    shape = {"label": "cell", "shape_type": "rectangle", "points": [[8, 8], [24, 24]]}
    sheet = {"shapes": [shape], "imagePath": f"{case}.png", "imageHeight": 32, "imageWidth": 32}
    Image.fromarray(_SQUARE).save(root / f"images/{case}.png")
    (root / f"images/{case}.json").write_text(json.dumps(sheet))


def _channels(root: Path, case: int) -> None:
    (root / "labels").mkdir(exist_ok=True)
    for name in (f"images/{case}_0000", f"images/{case}_0001", f"labels/{case}"):
        Image.fromarray(_SQUARE).save(root / f"{name}.png")


def _reader(root: Path, write: Callable[[Path, int], None], cases: int) -> Callable[[int], object]:
    (root / "images").mkdir(parents=True)
    for case in range(cases):
        write(root, case)

    def read(_: int) -> object:
        nonlocal root
        root = root.rename(f"{root}+")  # so that nothing is remembered from the last time
        return take_inventory(root)

    return read


def folders() -> list[list[str]]:
    rows = []
    for name, write in (("labelme", _labelme), ("_0000", _channels)):
        with TemporaryDirectory() as scratch:
            readers = [_reader(Path(scratch, str(n)), write, n) for n in (4000, 400)]
            title = f"4,000 against 400 {name} cases"
            rows.append(compared(title, *interleaved(readers, 2), Target(12, False)))
    return rows


if __name__ == "__main__":
    print(table(HEADER, folders()))

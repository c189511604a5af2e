"""What `refine` does to labels that are exact, blocky or blurred, on sets that are not photos."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage
from skimage.measure import block_reduce

from benchmarks.paired import column, gain
from benchmarks.report import Row, publish, published_rows, table
from tcrefine import refine
from tcrefine._types import Array
from tcrefine.data.pairs import data_folder
from tcrefine.io.folders import Partners, files_in
from tcrefine.io.readers import read, read_labels
from tcrefine.metrics import dice
from tcrefine.refining.volumes import refine_volume

# Each set's blocks, in pixels a side, and the step between the files that are used.
SETS = {
    "nuclei": (4, 2),
    "hippocampus": (3, 3),
    "cardiac": (4, 4),
    "optic": (8, 1),
    "breast": (8, 1),
    "polyps": (16, 4),
    "fetal": (16, 4),
}


def _blocky(label: Array, side: int) -> Array:
    """Each block of a picture or slice takes its commonest label."""
    values, block = np.unique(label), (side, side, 1)[: label.ndim]
    coarse = values[np.argmax([block_reduce(label == n, block, np.mean) for n in values], axis=0)]
    return np.asarray(coarse.repeat(side, 0).repeat(side, 1)[: len(label), : label.shape[1]])


def _blurred(label: Array, side: int) -> Array:
    """The foreground as probabilities."""
    return np.asarray(ndimage.gaussian_filter(1.0 * (label > 0), side / 2, axes=(0, 1)).clip(0, 1))


KINDS: dict[str, Callable[[Array, int], Array]] = {
    "exact": lambda label, _: label,
    "blocky": _blocky,
    "blurred": _blurred,
}


def _scores(found: Array, label: Array) -> Row:
    """Means over the classes."""
    pairs = [(found == n, label == n) for n in np.unique(label[label > 0])]
    return {
        "dice": np.mean([dice(a, b) for a, b in pairs]),
        "area_error": np.mean([abs(a.sum() / b.sum() - 1) for a, b in pairs]),
    }


def _measure(split: str) -> list[Row]:
    rows = []
    for data, (side, step) in SETS.items():
        masks = Partners(data_folder(data) / split / "masks", labels=True)
        for file in files_in(data_folder(data) / split / "images")[::step]:
            image = read(file)
            label = read_labels(masks.of(file), image, kind="labels").values
            run = (
                partial(refine, ignore=None)
                if label.ndim == 2
                else partial(refine_volume, refiner="photo")
            )
            for kind, spoil in KINDS.items():
                result = run(image, given := spoil(label, side))
                found = result if isinstance(result, np.ndarray) else result.mask
                for method, mask in (
                    ("input", given > 0.5 if kind == "blurred" else given),
                    ("refine", found),
                ):
                    binary = kind == "blurred" or data == "nuclei"
                    scores = _scores(mask > 0, label > 0) if binary else _scores(mask, label)
                    rows.append({"name": file.name, "method": f"{data} {kind} {method}", **scores})
        print(data, flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    split = parser.parse_args().split
    rows, lines = published_rows("good-masks.csv", split, partial(_measure, split)), []

    def of(*words: str) -> list[Row]:
        return [row for row in rows if row["method"] == " ".join(words)]

    for data in SETS:
        exact = of(data, "exact", "refine")
        line = [f"`{data}`", len(exact), f"{column(exact, 'dice').mean():.4f}"]
        line += [f"{column(exact, 'dice').min():.3f}", f"{column(exact, 'area_error').mean():.2%}"]
        for kind in ("blocky", "blurred"):
            given, found = of(data, kind, "input"), of(data, kind, "refine")
            line.append(f"{column(given, 'dice').mean():.3f}, {gain(found, given, 'dice')}")
        lines.append(line)
    header = [
        "set",
        "files",
        "exact: Dice",
        "worst",
        "area error",
        "blocky: Dice, Δ",
        "blurred: Dice, Δ",
    ]
    if split == "test":
        publish("refining.md", "good-masks", table(header, lines))
    else:
        print(table(header, lines))


if __name__ == "__main__":
    main()

"""`tcrefine train` on scans and on nested classes: overlap, shape, and what it costs."""

import argparse
from functools import partial

import numpy as np
from scipy import ndimage
from skimage import measure

from benchmarks.models import cost_of, trained
from benchmarks.paired import column, gain
from benchmarks.peer import trained_peer
from benchmarks.report import Row, cached_rows, published_rows, report, table
from tcrefine import TCSegmenter
from tcrefine._types import Array
from tcrefine.data.pairs import data_folder, pairs_in, read_pair
from tcrefine.io.folders import stem
from tcrefine.metrics import dice

# Each set's labels, the regions that are scored, and the class within a ring, with that ring.
_SETS = {
    "hippocampus": (4, {"anterior": (1,), "posterior": (2,)}, None),
    "cardiac": (6, {"right ventricle": (1,), "myocardium": (2,), "left ventricle": (3,)}, (3, 2)),
    "heart": (10, {"atrium": (1,)}, None),
    "optic": (8, {"disc": (1, 2), "cup": (2,)}, (2, 1)),
}
_VENTRICLE = "left ventricle"


def _is_open(labels: Array, inner: int, ring: int) -> Array:
    """For each slice, whether the inner class touches anything but its ring."""
    planes = np.atleast_3d(labels)
    beside = ndimage.binary_dilation(
        planes == inner, ndimage.generate_binary_structure(2, 1)[..., None]
    )
    return (beside & (planes != inner) & (planes != ring)).any((0, 1))


def _row(data: str, found: Array, labels: Array) -> Row:
    _, regions, ring = _SETS[data]
    masks = {name: [np.isin(x, own) for x in (found, labels)] for name, own in regions.items()}
    row = {name: dice(*both) for name, both in masks.items()}
    row["dice"] = np.mean([*row.values()])
    row["components"] = measure.label(found > 0, return_num=True, connectivity=1)[1]
    if ring:
        closed = (np.atleast_3d(labels) == ring[0]).any((0, 1)) & ~_is_open(labels, *ring)
        row |= {"rings": closed.sum(), "open": (closed & _is_open(found, *ring)).sum()}
    if _VENTRICLE in masks:
        row |= dict(zip(("voxels", "true_voxels"), map(np.sum, masks[_VENTRICLE]), strict=True))
    return row


def _measured(data: str, split: str) -> list[Row]:
    root = data_folder(data)
    folder = trained(data, root, f"--labels {_SETS[data][0]}")

    def rows() -> list[Row]:
        model, cost, found = TCSegmenter.load(folder / "model.safetensors"), cost_of(folder), []
        peer = trained_peer(root, folder, cost["minutes"]) if data == "hippocampus" else None
        for pair in pairs_in(root / split)[0]:
            result, (record, labels, *_) = model.predict(pair.image), read_pair(pair)
            masks = {
                "curve": result.mask,
                "post-processed": result.start,
                "network": result.network,
            }
            masks = {name: record.from_stored(mask) for name, mask in masks.items()}
            for method, mask in (masks | ({"peer": peer(record)} if peer else {})).items():
                own = _row(data, mask, labels if len(_SETS[data][1]) > 1 else labels > 0)
                found.append({"method": method, "name": stem(pair.image), **own, **cost})
        return found

    return cached_rows(folder / f"{split}.csv", rows)


def _ejection_error(rows: list[Row]) -> float:
    """In points. Each patient has two files, and the first is at end-diastole."""
    rows = sorted(rows, key=lambda row: row["name"])
    found, true = (column(rows, key).reshape(-1, 2) for key in ("voxels", "true_voxels"))
    return 100 * np.abs(found[:, 1] / found[:, 0] - true[:, 1] / true[:, 0]).mean()


def _shape(rows: list[Row]) -> str:
    if "open" in rows[0]:
        return f"{column(rows, 'open').sum():.0f} of {column(rows, 'rings').sum():.0f} rings open"
    return f"{(column(rows, 'components') != 1).sum()} of {len(rows)} not in one piece"


def _line(data: str, rows: list[Row]) -> list[str]:
    methods: dict[str, list[Row]] = {}
    for row in rows:
        methods.setdefault(row["method"], []).append(row)
    curve, (labels, regions, _) = methods.pop("curve"), _SETS[data]
    means = {key: f"{column(curve, key).mean():.3f}" for key in ("dice", *regions)}
    parts = [f"{name} {means[name]}" for name in regions if len(regions) > 1]
    if _VENTRICLE in regions:
        parts.append(f"ejection fraction off by {_ejection_error(curve):.1f} points")
    if len(curve) <= 4:
        parts.append(", ".join(f"{row['dice']:.3f}" for row in curve))
    return [
        f"`{data}`, {labels}",
        "<br>".join([f"**{means['dice']}**", *parts]),
        "<br>".join(f"{name}: {gain(curve, own, 'dice')}" for name, own in methods.items()),
        f"{_shape(curve)}<br>network: {_shape(methods['network'])}",
        f"{curve[0]['minutes']:.0f} min, {curve[0]['gigabytes']:.1f} GB",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--only", nargs="+", choices=_SETS, default=list(_SETS))
    given, lines = parser.parse_args(), []
    for data in given.only:
        rows = published_rows(
            f"scans-{data}.csv", given.split, partial(_measured, data, given.split)
        )
        lines.append(_line(data, rows))
    report(given.split, "scans", table(["set, labels", "Dice", "over", "shape", "training"], lines))


if __name__ == "__main__":
    main()

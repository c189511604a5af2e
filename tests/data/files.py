"""Small data folders, drawn for the tests."""

from pathlib import Path

import nibabel
import numpy as np
import tifffile

from tcrefine.data.inventory import take_inventory
from tcrefine.data.plan import Overrides, make_plan
from tcrefine.data.splitting import with_split
from tests.drawn import disc


def spot(seed, side=48, radius=9):
    x, y = np.random.default_rng(seed).uniform(radius + 2, side - radius - 2, 2)
    return disc((side, side), x, y, radius)


def shown(mask, seed=0, low=60, high=180, noise=6, dtype=np.uint8):
    grain = np.random.default_rng(seed).normal(0, noise, mask.shape)
    return (low + (high - low) * (mask > 0) + grain).astype(dtype)


def save(path, values, *, volume=False):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    values = values.astype(np.uint8) if values.dtype == bool else values
    if volume:
        nibabel.Nifti1Image(values, np.diag([1, 1, 4, 1])).to_filename(f"{path}.nii.gz")
    else:
        layout = {"photometric": "minisblack", "planarconfig": "contig"} if values.ndim == 3 else {}
        tifffile.imwrite(f"{path}.tif", values, **layout)


def write(root, pairs, *, first=0, volume=False):
    for number, (image, mask) in enumerate(pairs, first):
        save(Path(root, f"images/{number}"), image, volume=volume)
        save(Path(root, f"masks/{number}"), mask, volume=volume)
    return Path(root)


def spots(count, first=0, **look):
    return [(shown(spot(n), n, **look), spot(n)) for n in range(first, first + count)]


def plan_of(root, *, instances=False, **overrides):
    data = with_split(take_inventory(root, instances=instances), None, 0, test=False)
    return make_plan(data, Overrides(**overrides))


def cells(seed):
    """Two touching cells, which only the last of nine channels shows."""
    draw = np.random.default_rng(seed)
    turn = draw.uniform(0, 7)
    centres = draw.uniform(17, 23, 2) + np.outer([6, -6], [np.cos(turn), np.sin(turn)])
    distances = np.linalg.norm(
        np.indices((40, 40)).transpose(1, 2, 0)[:, :, None] - centres, axis=3
    )
    labels = np.uint8((distances.min(2) < 8) * (distances.argmin(2) + 1))
    decoys = [shown(spot(9 * seed + n, 40, 7), n, dtype=np.uint16) for n in range(8)]
    return np.dstack([*decoys, shown(labels, seed, dtype=np.uint16)]), labels

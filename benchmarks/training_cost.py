"""The time and memory of `tcrefine train`, beside those of the last release.

Each run is a process of its own, on one thread. It needs Linux, and this project's git history.
"""

import argparse
import io
import shutil
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image, ImageChops

from benchmarks.models import alone, command
from benchmarks.report import ROOT, RUNS, publish
from benchmarks.timing import Target
from tcrefine.data.pairs import data_folder, pairs_in

_RELEASE = "2828a58"
_FOLDER = RUNS / "cost"
# So that the release is not timed while it compiles its kernels.
_COMPILE = """
import torch, tcrefine
logits = torch.nn.functional.pad(torch.ones(1, 1, 20, 20), (9,) * 4, value=-1).requires_grad_()
tcrefine.TCGeodesicRefiner()(logits, torch.rand(1, 3, 38, 38)).mask.sum().backward()
"""
# Twice as large as the originals, so that these steps fill the caches of files and of views.
_MANY, _ENLARGED, _STEPS = 4000, 2, 125


def _cost(name: str, code: Path, data: Path, flags: str) -> dict[str, float]:
    shutil.rmtree(_FOLDER / name, ignore_errors=True)
    return command("train", data.resolve(), "-o", _FOLDER / name, *flags.split(), code=code)


def _released() -> Path:
    archive = subprocess.check_output(["git", "archive", _RELEASE, "tcrefine"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(_FOLDER / "code", filter="data")
    subprocess.run([sys.executable, "-c", _COMPILE], cwd=_FOLDER / "code", check=True)
    return _FOLDER / "code"


def few(seed: int) -> str:
    data, flags = alone("polyps"), f"--labels 32 --seed {seed}"
    runs = (("default", ROOT), ("released", _released()))
    with ThreadPoolExecutor(2) as pool:
        ours, theirs = pool.map(lambda run: _cost(*run, data, flags), runs)
    ratio = Target(1.5, False).cells(ours["minutes"] / theirs["minutes"])
    Target(4, False).cells(ours["gigabytes"])
    return (
        f"On 32 `polyps` images, `tcrefine train` takes {ours['minutes']:.1f} CPU-minutes and "
        f"{ours['gigabytes']:.1f} GB. That is {ratio[0]} times the time of the last release, "
        "which trained no folds, run beside it."
    )


def _many_images() -> Path:
    """Copies of the training images, each shifted by another few pixels."""
    root, source = _FOLDER / "many-images", data_folder("polyps").resolve()
    if not (root / "val").exists():
        pairs = pairs_in(source / "train")[0]
        for number in range(_MANY):
            shift, place = divmod(number, len(pairs))
            for part, file in zip(("images", "masks"), pairs[place], strict=True):
                (root / "train" / part).mkdir(parents=True, exist_ok=True)
                picture = ImageChops.offset(Image.open(file), shift, 0)
                size = [_ENLARGED * side for side in picture.size]
                path = root / "train" / part / f"{number}{file.suffix}"
                picture.resize(size, Image.Resampling.NEAREST).save(path)
        (root / "val").symlink_to(source / "val")
    return root


def many(seed: int) -> str:
    cost = _cost("many", ROOT, _many_images(), f"--steps {_STEPS} --seed {seed}")
    Target(6, False).cells(cost["gigabytes"])
    return (
        f"On {_MANY:,} images, for {_STEPS} steps, which fill both of its caches, the peak is "
        f"{cost['gigabytes']:.1f} GB."
    )


def main() -> None:
    parts = {part.__name__: part for part in (few, many)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.only:
        publish("speed.md", f"training-{name}", parts[name](arguments.seed))


if __name__ == "__main__":
    main()

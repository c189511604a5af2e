"""`trace` against GrabCut, from the same scribble: the label's skeleton with its tips shortened."""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage.morphology import skeletonize

from benchmarks.paired import column, gain
from benchmarks.photos import Photo, photos
from benchmarks.report import RESULTS, RUNS, Row, cached_rows, report, table, write_rows
from benchmarks.rivals import grab_cut
from tcrefine import trace
from tcrefine._types import Bools
from tcrefine.geometry.contours import level_lines
from tcrefine.geometry.pieces import largest_piece
from tcrefine.geometry.skeleton import skeleton_of
from tcrefine.metrics import binary_scores, dice


class Prompt(NamedTuple):
    photo: Photo
    skeleton: Bools
    source: tuple[float, float]
    tangent: float


@cache
def prompts(split: str) -> list[Prompt]:
    found = []
    for photo in photos(split):
        piece = largest_piece(photo.label)
        ring = max(level_lines(piece - 0.5), key=len)[:-1]
        far = np.hypot(*(ring - np.argwhere(piece).mean(0)[::-1]).T).argmax()
        dx, dy = ring[(far + 4) % len(ring)] - ring[far - 4]
        found.append(
            Prompt(photo, skeleton_of(skeletonize(piece), 10), tuple(ring[far]), np.arctan2(dy, dx))
        )
    return found


def traced(prompt: Prompt, *, with_source: bool = True, **options: Any) -> Bools:
    start = {"source": prompt.source, "tangent": prompt.tangent} if with_source else {}
    try:
        return trace(prompt.photo.image, prompt.skeleton, **start, **options).mask
    except ValueError:  # no curve: it scores zero
        return np.zeros_like(prompt.skeleton)


def cut(prompt: Prompt) -> Bools:
    return grab_cut(prompt.photo.image, prompt.skeleton)


_METHODS: dict[str, Callable[[Prompt], Bools]] = {
    "rsf": traced,
    "dubins": partial(traced, model="dubins"),
    "elastica": partial(traced, model="elastica"),
    "rsf, no source": partial(traced, with_source=False),
    "rsf, no constraint": partial(traced, alignment=None),
    "GrabCut": cut,
}


def _measure(method: Callable[[Prompt], Bools], split: str) -> list[Row]:
    method(prompts(split)[0])
    rows = []
    for prompt in prompts(split):
        start = time.thread_time()
        mask = method(prompt)
        extra = {"seconds": time.thread_time() - start, "failed": int(not mask.any())}
        scores = binary_scores(mask, prompt.photo.label)._asdict()
        scores["piece_dice"] = dice(mask, largest_piece(prompt.photo.label))
        rows.append({"name": prompt.photo.name, **scores, **extra})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    split = parser.parse_args().split
    torch.set_num_threads(1)
    folder = RUNS / "ablation" / f"trace-{split}"
    results = {
        n: cached_rows(folder / f"{n}.csv", partial(_measure, m, split))
        for n, m in _METHODS.items()
    }
    everything = [{"method": name, **row} for name, rows in results.items() for row in rows]
    write_rows((RESULTS if split == "test" else folder.parent) / "tracing.csv", everything)
    lines = [
        [
            name,
            f"{column(rows, 'dice').mean():.4f}",
            f"{column(rows, 'piece_dice').mean():.4f}",
            f"{column(rows, 'boundary_f').mean():.3f}",
            "" if name == "rsf" else gain(results["rsf"], rows, "dice"),
            int(column(rows, "failed").sum()),
            f"{1000 * np.median(column(rows, 'seconds')):.0f}",
        ]
        for name, rows in results.items()
    ]
    header = ["Dice", "Dice on the piece", "boundary F", "`rsf` over it, Δ Dice", "no curve", "ms"]
    report(split, "tracing", table(["method", *header], lines))


if __name__ == "__main__":
    main()

"""The refiner's speed and memory, each as a ratio taken side by side. Memory needs glibc."""

import ctypes
import multiprocessing
import platform
import re
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import tracing
from benchmarks.cases import cases
from benchmarks.profile import plot_sizes, stage_table
from benchmarks.report import DOCS, ROOT, RUNS, publish, table
from benchmarks.rivals import Crf, dense_crf
from benchmarks.timing import HEADER, Target, compared, interleaved
from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.costs.interface import Scene
from tcrefine.costs.nodes import gather_batch
from tcrefine.experiments.runs import train
from tcrefine.geometry.band import lay_out
from tcrefine.layer.curves import draw_curves
from tcrefine.layer.network import predict
from tcrefine.layer.parts import LEARNED_DEFAULTS, TRAINING_OPTIONS
from tcrefine.training import SegmentationData

Pair = tuple[Tensor, Tensor]
Rows = list[list[str]]
_LEARNED = RUNS / "ablation/msra-250/seed-0/curve/model.safetensors"
_SPAWN = multiprocessing.get_context("spawn")


def photo_inputs() -> list[Pair]:
    return [
        case.inputs[0] for case in cases("msra", "val", ROOT / "checkpoints" / "photo.safetensors")
    ]


def enlarged(pair: Pair, pixels: float) -> Pair:
    scale = (pixels / pair[0].numel()) ** 0.5
    logits, image = (F.interpolate(t, scale_factor=scale, mode="bicubic") for t in pair)
    return logits, image.add_(torch.randn_like(image), alpha=0.01).clamp_(0, 1)


def ours(pairs: list[Pair], refiner: TCGeodesicRefiner | None = None) -> Callable[[int], object]:
    module = refiner or TCGeodesicRefiner.load("photo")
    return torch.inference_mode()(lambda i: module(*pairs[i % len(pairs)]))


def crf(pairs: list[Pair]) -> Callable[[int], object]:
    arrays = [(x[0].permute(1, 2, 0).contiguous().numpy(), z[0, 0].numpy()) for z, x in pairs]
    return lambda i: dense_crf(*arrays[i % len(arrays)], Crf())


def _peak_bytes(band_width: float | None, make: Callable[..., Pair], *arguments: Any) -> int:
    def kilobytes(field: str) -> int:
        return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    torch.set_num_threads(1)
    refiner = TCGeodesicRefiner.load("photo", band_width=band_width)
    call = ours([strips(1, 200), make(*arguments)], refiner)
    call(0)
    ctypes.CDLL(None).malloc_trim(0)  # else a small call reuses freed pages, and seems to take none
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = kilobytes("VmRSS")
    call(1)
    return 1024 * (kilobytes("VmHWM") - before)


def peak_bytes(make: Callable[..., Pair], *arguments: Any, band_width: float | None = None) -> int:
    """The memory that one call takes above its inputs, in a fresh process."""
    with ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(_peak_bytes, band_width, make, *arguments).result()


def against_crf(pairs: list[Pair]) -> Rows:
    theirs, trained, untrained = interleaved(
        [crf(pairs), ours(pairs), ours(pairs, TCGeodesicRefiner())], len(pairs)
    )
    rows = [
        compared("photos: DenseCRF / the `photo` refiner", theirs, trained, Target(3)),
        compared("photos: the untrained refiner / DenseCRF", untrained, theirs, Target(1.5, False)),
    ]
    sizes, medians = (0.03e6, 0.12e6, 0.5e6, 2e6), []
    for size in sizes:
        large = [enlarged(pair, size) for pair in pairs[: 3 if size > 1e6 else 7]]
        seconds = interleaved([crf(large), ours(large)], len(large))
        medians.append(np.median(seconds, axis=1))
    plot_sizes(sizes, np.array(medians), DOCS / "images" / "time-by-size.png")
    return rows


_worker: list[Callable[[int], object]] = []


def _load_worker(batch: Pair) -> None:
    torch.set_num_threads(1)
    _worker.append(ours([batch]))


def _run_worker() -> None:
    _worker[0](0)


def threads(pairs: list[Pair]) -> Rows:
    alike = [pair for pair in pairs if pair[0].shape[2:] == (300, 400)][:8]
    batch = (torch.cat([z for z, _ in alike]), torch.cat([x for _, x in alike]))
    call, masks = ours([batch]), {}

    def on(count: int) -> None:
        torch.set_num_threads(count)
        masks[count] = call(0).mask
        torch.set_num_threads(1)

    pools = [ProcessPoolExecutor(1, _SPAWN, _load_worker, (batch,)) for _ in range(2)]

    def on_processes(count: int) -> None:
        for job in [pool.submit(_run_worker) for pool in pools[:count]]:
            job.result()

    one, two, alone, both = interleaved(
        [lambda _: on(1), lambda _: on(2), lambda _: on_processes(1), lambda _: on_processes(2)], 21
    )
    for pool in pools:
        pool.shutdown()
    gain, same = (
        2 * np.median(alone) / np.median(both),
        "identical" if torch.equal(*masks.values()) else "**DIFFERENT**",
    )
    name = f"a batch of 8: one thread / two ({same} results; two processes gain {gain:.2f})"
    return [compared(name, one, two, Target(min(1.8, 0.9 * gain)))]


def _backward(model: str, pairs: list[Pair]) -> list[str]:
    refiner, problems, drawn = TCGeodesicRefiner(model=model), [], []
    for z, x in pairs:
        layout = lay_out((z[0, 0] > 0).numpy(), refiner.options.priors(z.shape[2:]))
        cost = refiner.score.cost(
            Scene(z[0, 0], x[0]), layout.mask, gather_batch([layout.bands], z)[0]
        )
        problems.append(([layout], cost.detach().requires_grad_(), refiner.options.search()))
    passes = [
        lambda i: drawn.append(draw_curves(*problems[i])),
        lambda _: drawn.pop().masks.square().sum().backward(),
    ]
    forward, back = interleaved(passes, len(pairs))
    return compared(f"the solver, `{model}`: backward / forward", back, forward, Target(0.5, False))


def backward(pairs: list[Pair]) -> Rows:
    return [_backward(model, pairs[:20]) for model in ("rsf", "dubins", "elastica")]


def _learned() -> TCSegmenter:
    """The ablation's model of the photos, with a learned score's default options."""
    if not _LEARNED.exists():
        train("msra", _LEARNED.parent, labels=250, steps=600, size=128)
    segmenter = TCSegmenter.load(_LEARNED)
    segmenter.refiner.set_options(**LEARNED_DEFAULTS, band_width=None, turning_radius=None, trust=1)
    return segmenter


@torch.inference_mode()
def learned_score(pairs: list[Pair]) -> Rows:
    segmenter = _learned()
    outputs = [predict(segmenter.backbone, x, segmenter.config, tap=True) for _, x in pairs[:50]]

    def call(i: int) -> None:
        logits, features = outputs[i]
        segmenter.refiner(logits, pairs[i][1], features=features, grid=segmenter.grid)

    seconds = interleaved([crf(pairs), call], len(outputs))
    return [compared("photos: DenseCRF / a learned score's refiner", *seconds, Target(4))]


def training_step(pairs: list[Pair]) -> Rows:
    segmenter, loss = _learned().train(), GeodesicLoss()
    optimiser = torch.optim.AdamW(segmenter.parameters(), 1e-5, fused=True)
    batches = list(islice(SegmentationData("msra", size=128, batch_size=4).train_dataloader(), 21))

    def step(i: int, end_to_end: bool) -> None:
        image, target = batches[i]["image"], batches[i]["target"]
        if end_to_end:
            loss(segmenter(image, **TRAINING_OPTIONS), target).backward()
        else:
            loss.on_logits(segmenter.network_logits(image), target).backward()
        optimiser.step()
        optimiser.zero_grad()

    seconds = interleaved([lambda i: step(i, True), lambda i: step(i, False)], len(batches))
    return [compared("a training step: `GeodesicLoss` / plain", *seconds, Target(1.4, False))]


def strips(count: int, length: int) -> Pair:
    """`count` wavy strips, each 30 pixels wide and `length` long."""
    y, x = np.mgrid[:64, : length + 16]
    mask = np.tile(
        (np.abs(y - 32 - 8 * np.sin(x / 25)) < 15) & (x >= 8) & (x < length + 8), (count, 1)
    )
    image = torch.from_numpy(
        0.3 + 0.4 * mask + np.random.default_rng(0).normal(0, 0.03, (3, *mask.shape))
    )
    return torch.from_numpy(8.0 * mask - 4).float()[None, None], image.float()[None]


def scaling(pairs: list[Pair]) -> Rows:
    rows, refiner = [], TCGeodesicRefiner.load("photo", band_width=5)
    for name, sizes in (
        ("contour length", ((1, 30_000), (1, 3000))),
        ("pieces", ((400, 60), (40, 60))),
    ):
        seconds = interleaved([ours([strips(*size)], refiner) for size in sizes], 7)
        large, small = (peak_bytes(strips, *size, band_width=5) for size in sizes)
        rows.append(compared(f"ten times the {name}: time", *seconds, Target(12, False)))
        rows.append(
            [f"ten times the {name}: memory", "", "", *Target(12, False).cells(large / small)]
        )
    return rows


def trace_and_start_up(pairs: list[Pair]) -> Rows:
    prompts = tracing.prompts("val")[::4]
    seconds = interleaved(
        [lambda i: tracing.traced(prompts[i]), lambda i: tracing.cut(prompts[i])], len(prompts)
    )
    script = """
import numpy as np, tcrefine
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    tcrefine.refine(np.random.rand(64, 64), np.pad(np.ones((32, 32), bool), 16))
print(len(compiled.buffer))
"""
    count = int(subprocess.check_output([sys.executable, "-c", script]))
    return [
        compared("`trace` / GrabCut", *seconds, Target(1, False)),
        ["functions compiled by a second process", "", "", *Target(0, False).cells(count)],
    ]


def main() -> None:
    torch.set_num_threads(1)
    pairs = photo_inputs()
    parts = (
        against_crf,
        learned_score,
        threads,
        backward,
        training_step,
        scaling,
        trace_and_start_up,
    )
    publish(
        "speed.md", "refiner-speed", table(HEADER, [row for part in parts for row in part(pairs)])
    )
    publish("speed.md", "stages", stage_table(ours(pairs), len(pairs)))
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = f"Python {platform.python_version()}, torch {torch.__version__.split('+')[0]}"
    publish(
        "speed.md",
        "machine",
        f"Measured on {len(processor)} cores of an {processor[0]}, with {versions}.",
    )


if __name__ == "__main__":
    main()

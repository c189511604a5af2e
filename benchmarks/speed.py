"""The refiner's speed and memory, each as a ratio taken side by side. Memory needs glibc."""

import argparse
import multiprocessing
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import tracing
from benchmarks.cases import cases
from benchmarks.growth import growth
from benchmarks.profile import plot_sizes, stage_table
from benchmarks.report import DOCS, ROOT, publish, table
from benchmarks.rivals import Crf, dense_crf
from benchmarks.scored import batch_of, features_of, learned_refiner
from benchmarks.timing import HEADER, Target, compared, interleaved
from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.geometry.band import lay_out
from tcrefine.refiner.costs.interface import Scene
from tcrefine.refiner.costs.nodes import gather_batch
from tcrefine.refiner.curves import draw_curves

Pair = tuple[Tensor, Tensor]
Rows = list[list[str]]
_LEARNING_STEPS = 15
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


def against_crf(pairs: list[Pair]) -> Rows:
    theirs, trained, untrained = interleaved(
        [crf(pairs), ours(pairs), ours(pairs, TCGeodesicRefiner())], len(pairs)
    )
    rows = [
        compared("photos: DenseCRF / the `photo` refiner", theirs, trained, Target(3)),
        compared("photos: the untrained refiner / DenseCRF", untrained, theirs, Target(1.5, False)),
    ]
    return rows


def by_size(pairs: list[Pair]) -> Rows:
    sizes, medians = (0.03e6, 0.12e6, 0.5e6, 2e6), []
    for size in sizes:
        large = [enlarged(pair, size) for pair in pairs[: 3 if size > 1e6 else 7]]
        seconds = interleaved([crf(large), ours(large)], len(large))
        medians.append(np.median(seconds, axis=1))
    plot_sizes(sizes, np.array(medians), DOCS / "images" / "time-by-size.png")
    return []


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
        [lambda _: on(1), lambda _: on(2), lambda _: on_processes(1), lambda _: on_processes(2)],
        21,
        time.perf_counter,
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


def learned_score(pairs: list[Pair]) -> Rows:
    refiner, pairs = learned_refiner().eval(), pairs[:50]

    def on(grid: int, **options: int) -> Callable[[int], object]:
        maps, call = [features_of(x, grid) for _, x in pairs], partial(refiner, **options)
        return torch.inference_mode()(lambda i: call(*pairs[i], features=maps[i], grid=grid))

    theirs, small, once, large = interleaved(
        [crf(pairs), on(128), on(128, rounds=1), on(256)], len(pairs)
    )
    return [
        compared("photos: DenseCRF / a learned score's refiner", theirs, small, Target(5)),
        compared("the same with one round", theirs, once, Target(5)),
        compared("two rounds on a grid of 256", theirs, large, Target(1)),
    ]


def _step_times(classes: int) -> np.ndarray:
    network = smp.DeepLabV3Plus("tu-resnet18", encoder_weights=True, classes=classes)
    model, loss = TCSegmenter.from_smp(network, size=128, mean=0.45, std=0.225), GeodesicLoss()
    optimiser = torch.optim.AdamW(model.parameters(), 1e-3, fused=True)
    image, target = batch_of(range(4))
    if classes > 1:  # the left and the right half of the picture
        target = target.round() * (1 + (torch.arange(128) >= 64))

    def step(_: int, end_to_end: bool = True) -> None:
        if end_to_end:
            loss(model(image), target).backward()
        else:
            loss.on_logits(model.network_logits(image), target).backward()
        optimiser.step()
        optimiser.zero_grad()

    for number in range(_LEARNING_STEPS):  # so that there are outlines to draw
        step(number)
    return interleaved([step, partial(step, end_to_end=False)], 11)


def training_step(pairs: list[Pair]) -> Rows:
    names = {1: "a training step: with the refiner / plain", 3: "the same with three classes"}
    return [compared(name, *_step_times(n), Target(1.3, False)) for n, name in names.items()]


def against_grab_cut(pairs: list[Pair]) -> Rows:
    prompts = tracing.prompts("val")[::4]
    seconds = interleaved(
        [lambda i: tracing.traced(prompts[i]), lambda i: tracing.cut(prompts[i])], len(prompts)
    )
    return [compared("`trace` / GrabCut", *seconds, Target(1, False))]


def start_up(pairs: list[Pair]) -> Rows:
    def running(code: str) -> Callable[[int], object]:
        return lambda _: subprocess.run([sys.executable, "-c", code], check=True)

    lines = ("from tcrefine import TCGeodesicRefiner", "import torch")
    seconds = interleaved([running(line) for line in lines], 3)
    script = """
import numpy as np, tcrefine
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    tcrefine.refine(np.random.rand(64, 64), np.pad(np.ones((32, 32), bool), 16))
print(len(compiled.buffer))
"""
    count = int(subprocess.check_output([sys.executable, "-c", script]))
    return [
        compared("importing the refiner / torch", *seconds, Target(1.5, False)),
        ["functions compiled by a second process", "", "", *Target(0, False).cells(count)],
    ]


_PARTS: dict[str, Callable[[list[Pair]], Rows]] = {
    "crf": against_crf,
    "sizes": by_size,
    "learned": learned_score,
    "threads": threads,
    "backward": backward,
    "training": training_step,
    "growth": lambda _: growth(),
    "trace": against_grab_cut,
    "start-up": start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, help="Print these rows alone.")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    pairs = photo_inputs()
    text = table(HEADER, [row for name in only or _PARTS for row in _PARTS[name](pairs)])
    if only:
        print(text)
        return
    publish("speed.md", "refiner-speed", text)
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

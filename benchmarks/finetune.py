"""Fine-tuning a plain DeepLabv3+ through the curve, in an ordinary training loop.

Every arm starts from the same plain network, and goes on for the same steps on the same batches,
with no gradient clipping. Each keeps the pixel loss on the logits, unless its name says otherwise.
"""

import argparse
import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import segmentation_models_pytorch as smp
import torch
from torch import Tensor

from benchmarks.models import autocast
from benchmarks.photos import photos
from benchmarks.report import RUNS, Row, cached_rows, published_rows, report, table
from tcrefine import GeodesicLoss, TCGeodesicRefiner, TCSegmenter
from tcrefine.data import augment
from tcrefine.data.inventory import take_inventory
from tcrefine.data.pairs import data_folder
from tcrefine.evaluation import Case, cases_of, score
from tcrefine.metrics import gain
from tcrefine.training.tuning import default_postprocessing, tuned_postprocessing

LABELS = {"polyps": 32, "breast": 16, "fetal": 8}
_SIZE, _BATCH, _WIDTH = 128, 4, 64
_PLAIN_STEPS, _STEPS = 300, 300
_PLAIN_RATES, _RATES = (5e-4, 4e-3, 0.0), (1.5e-4, 1e-3, 1e-2)  # encoder, decoder, refiner
_HEAD_RATE = 1e-4
_MEAN, _STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_FOLDER = RUNS / "finetune"


class Arm(NamedTuple):
    title: str
    loss: dict[str, float]  # where it differs from the default
    gradient: Any = "surrogate"
    refiner: str = "learned"
    cut: bool = False  # whether the refiner's gradient stays out of the network


_DICE, _MASK_ALONE = {"likelihood": 0.0}, {"likelihood": 0.0, "pixel": 0.0}
ARMS = {
    # Its network gets the pixel loss alone, so it is also the plain arm.
    "cut": Arm("both, with the network's gradient cut off", {}, cut=True),
    "dice": Arm("Dice on the curve", _DICE),
    "likelihood": Arm("the likelihood", {"dice": 0.0}),
    "both": Arm("both", {}),
    "exact": Arm("Dice on the curve, exact derivative", _DICE, "exact"),
}
MORE_ARMS = {
    "mask": Arm("Dice on the curve, no pixel loss", _MASK_ALONE),
    **{
        f"{kind}-{gradient}": Arm(f"`{kind}` refiner, {gradient}", _MASK_ALONE, gradient, kind)
        for kind, gradient in product(("untrained", "photo"), ("surrogate", "exact"))
    },
}


def _view(planes: Tensor) -> Tensor:
    """A random crop, turn, mirroring and relighting of an image with its label."""
    shape = np.array(planes.shape[1:], float)
    centre = shape * (0.42 + 0.16 * torch.rand(2).numpy())
    frame = augment.frame(tuple(centre), tuple(shape), zoom=1.35, turn=28, mirror=True)
    rows, columns = frame.reach(planes.shape[1:])
    view = frame.view(planes[:, rows][:, :, columns], _SIZE)
    return torch.cat([augment.relight(view[:3]), view[3:].clamp(0, 1)])


@cache
def _batches(name: str, seed: int, steps: int) -> tuple[Tensor, ...]:
    pool = photos("train", name)
    chosen = np.random.default_rng(seed).permutation(len(pool))[: LABELS[name]]
    planes = [
        torch.from_numpy(np.dstack([pool[n].image, pool[n].label])).permute(2, 0, 1) for n in chosen
    ]
    torch.manual_seed(seed + steps)
    order = torch.randperm(steps * _BATCH) % len(planes)
    return torch.stack([_view(planes[n]) for n in order]).split(_BATCH)


def plain_model(*, pretrained: bool = False) -> TCSegmenter:
    network = smp.DeepLabV3Plus(
        "tu-resnet18",
        encoder_weights=pretrained or None,
        decoder_channels=_WIDTH,
        decoder_atrous_rates=(2, 4, 6),
    )
    return TCSegmenter.from_smp(network, size=_SIZE, mean=_MEAN, std=_STD)


def _steps(
    model: TCSegmenter, batches: tuple[Tensor, ...], rates: tuple[float, ...], device: str
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields images and labels, and steps the optimiser after each batch's backward pass."""
    network = model.to(device).train().backbone
    rest = [*network.decoder.parameters(), *network.segmentation_head.parameters()]
    parts = (network.encoder.parameters(), rest, model.refiner.parameters())
    groups = [{"params": part, "lr": rate} for part, rate in zip(parts, rates, strict=True)]
    optimiser, count = torch.optim.AdamW(groups, fused=True), len(batches)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda n: min((n + 1) / (0.03 * count), (1 + math.cos(math.pi * n / count)) / 2)
    )
    for batch in batches:
        yield batch.to(device).split([3, 1], dim=1)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()


def _start(name: str, seed: int, device: str) -> TCSegmenter:
    if not (path := _FOLDER / f"{name}-{seed}" / "start.safetensors").exists():
        batches, loss = _batches(name, seed, _PLAIN_STEPS), GeodesicLoss()
        torch.manual_seed(seed)
        model = plain_model(pretrained=True)
        for images, labels in _steps(model, batches, _PLAIN_RATES, device):
            with autocast(device):
                total = loss.on_logits(model.network_logits(images), labels)
            total.backward()
        model.save(path)
    return TCSegmenter.load(path)


def _fine_tuned(name: str, seed: int, key: str, device: str) -> TCSegmenter:
    if not (path := _FOLDER / f"{name}-{seed}" / f"{key}.safetensors").exists():
        arm, model, rates = (ARMS | MORE_ARMS)[key], _start(name, seed, device), _RATES
        batches, loss = _batches(name, seed, _STEPS), GeodesicLoss(**arm.loss)
        torch.manual_seed(seed)
        if arm.refiner == "photo":
            model.refiner = TCGeodesicRefiner.load("photo", gradient=arm.gradient)
            rates = (*rates[:2], _HEAD_RATE)
        else:
            features = _WIDTH if arm.refiner == "learned" else None
            model.refiner = TCGeodesicRefiner(features=features, gradient=arm.gradient)
        for images, labels in _steps(model, batches, rates, device):
            with autocast(device):
                logits, features, _ = model.run_network(images)
                own = loss.on_logits(logits, labels) if arm.cut else 0
                if arm.cut:
                    logits, features = logits.detach(), features.detach()
                curves = loss.weights["dice"] > 0
                total = own + loss(
                    model.refiner(logits, images, features=features, curves=curves), labels
                )
            total.backward()
        model.save(path)
    return TCSegmenter.load(path).to(device)


_inventory = cache(lambda name: take_inventory(data_folder(name)))


def _cases(name: str, split: str, model: TCSegmenter) -> list[Case]:
    data = _inventory(name)
    return [case for pair in data.splits[split] for case in cases_of(data, pair, model.pipeline)]


@cache
def _postprocessing(name: str, seed: int, device: str) -> dict[str, Any]:
    """Tuned for the plain arm on `val`. The other arms get the same, and no tuning of their own."""
    cases = _cases(name, "val", _fine_tuned(name, seed, "cut", device))
    return tuned_postprocessing(cases, default_postprocessing(tiles=False))


def _scored(name: str, seed: int, key: str, split: str, device: str) -> list[Row]:
    cases = _cases(name, split, _fine_tuned(name, seed, key, device))
    options = _postprocessing(name, seed, device)
    methods = {key: partial(Case.with_curves, **options)}
    if key == "cut":
        methods["plain"] = partial(Case.post_processed, **options)
    rows = score(methods, cases, Case.main_scores)
    return [{"seed": seed} | {k: v for k, v in row.items() if k != "seconds"} for row in rows]


def _cell(rows: list[Row], method: str, over: str | None) -> str:
    metrics = ("dice", "boundary_f")
    if over:
        return " / ".join(str(gain(rows, method, over, metric)) for metric in metrics)
    own = [row for row in rows if row["method"] == method]
    return " / ".join(f"{np.mean([row[metric] for row in own]):.3f}" for metric in metrics)


def _table(results: dict[str, list[Row]], keys: list[str]) -> str:
    arms = ARMS | MORE_ARMS
    seeds = ["seeds", *(len({row["seed"] for row in rows}) for rows in results.values())]
    lines = [("the plain network, post-processed", "plain", None)]
    lines += [(f"over it: {arms[key].title}", key, "plain") for key in keys]
    if "likelihood" in keys:
        rivals = [key for key in ("dice", "both") if key in keys]
        lines += [(f"over the likelihood: {arms[k].title}", k, "likelihood") for k in rivals]
    return table(
        ["", *(f"`{name}`, {LABELS[name]}" for name in results)],
        [seeds]
        + [[title, *(_cell(rows, *pair) for rows in results.values())] for title, *pair in lines],
    )


def _rows(name: str, seed: int, keys: list[str], split: str, device: str) -> list[Row]:
    folder = _FOLDER / f"{name}-{seed}"
    return [
        row
        for key in dict.fromkeys(["cut", *keys])
        for row in cached_rows(
            folder / f"{key}-{split}.csv", partial(_scored, name, seed, key, split, device)
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--sets", nargs="+", choices=LABELS, default=[*LABELS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--arms", nargs="+", choices=ARMS | MORE_ARMS, default=[*ARMS])
    parser.add_argument("--device", default="cpu")
    given = parser.parse_args()
    if given.split == "test" and given.arms != [*ARMS]:
        parser.error("The published table has every arm. Compare others on val.")
    results = {name: list[Row]() for name in given.sets}
    for seed, name in product(given.seeds, given.sets):
        rows = partial(_rows, name, seed, given.arms, given.split, given.device)
        results[name] += published_rows(f"finetune-{name}-{seed}.csv", given.split, rows)
    report(
        given.split if given.sets == [*LABELS] else "val", "finetune", _table(results, given.arms)
    )


if __name__ == "__main__":
    main()

"""Large images made of the photos: what is left of each photo's gain, and the time and memory."""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from benchmarks.cases import cases
from benchmarks.paired import column, gain, paired
from benchmarks.report import RESULTS, ROOT, RUNS, Row, cached_rows, publish, table, write_rows
from benchmarks.rivals import Crf, dense_crf
from benchmarks.usage import measured
from tcrefine import TCGeodesicRefiner
from tcrefine._types import Bools, Floats
from tcrefine.metrics import binary_scores
from tcrefine.training.head.rough import block_means

_SHAPE, _ACROSS, _ZOOM = (300, 400), 4, 3
_ZOOMED, _TIMED = 32, 3  # how many photos are enlarged, for accuracy and for speed
_GUIDED_RADIUS, _GUIDED_FLOOR = 16, 1e-3  # the best on `val`, for a photo at its own size

Pair = tuple[Tensor, Tensor]  # logits (1, 1, H, W) and an image (1, 3, H, W)
Method = Callable[[Tensor, Tensor], Tensor]  # to a soft mask
Layout = Callable[[Method, list[Pair]], Iterator[Tensor]]  # the mask of each photo in turn


class Sample(NamedTuple):
    name: str
    pair: Pair
    label: Bools


@cache
def samples(split: str) -> list[Sample]:
    """Each photo with the `photo` network's logits, laid on its long side and at one size."""
    found = []
    for case in cases("msra", split, ROOT / "checkpoints" / "photo.safetensors"):
        planes = torch.cat([*case.inputs[0], torch.from_numpy(case.labels)[None, None]], 1)
        planes = planes.mT if planes.shape[2] > planes.shape[3] else planes
        logits, image, label = F.interpolate(planes, _SHAPE, mode="bicubic").split([1, 3, 1], 1)
        found.append(Sample(case.name, (logits, image.clamp(0, 1)), label[0, 0].numpy() > 0.5))
    return found


def _blocky(pair: Pair) -> Pair:
    return 8.0 * (block_means(pair[0], 4) > 0) - 4, pair[1]


def _joined(pairs: list[Pair], across: int) -> Pair:
    logits, image = (
        torch.cat([torch.cat(planes[n : n + across], 3) for n in range(0, len(pairs), across)], 2)
        for planes in zip(*pairs, strict=True)
    )
    return logits, image


def _enlarged(pair: Pair, factor: int) -> Pair:
    logits, image = (F.interpolate(t, scale_factor=factor, mode="bicubic") for t in pair)
    noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    return logits, image.add_(noise, alpha=0.01).clamp_(0, 1)


def _alone(method: Method, pairs: list[Pair]) -> Iterator[Tensor]:
    return (method(*pair) for pair in pairs)


def _in_mosaics(method: Method, pairs: list[Pair]) -> Iterator[Tensor]:
    for first in range(0, len(pairs), _ACROSS**2):
        mask = method(*_joined(pairs[first : first + _ACROSS**2], _ACROSS))
        yield from (part for row in mask.chunk(_ACROSS, 2) for part in row.chunk(_ACROSS, 3))


def _zoomed(method: Method, pairs: list[Pair]) -> Iterator[Tensor]:
    return (F.avg_pool2d(method(*_enlarged(pair, _ZOOM)), _ZOOM) for pair in pairs)


def guided_filter(
    logits: Tensor, image: Tensor, radius: int, floor: float = _GUIDED_FLOOR
) -> Tensor:
    """He, Sun and Tang's: in each window, the probability as a linear function of the colour."""

    def mean(planes: Floats) -> Floats:
        return np.asarray(ndimage.uniform_filter(planes, 2 * radius + 1, axes=(0, 1)))

    colour = image[0].permute(1, 2, 0).numpy()[..., None]
    value = logits[0, 0].sigmoid().numpy()[..., None, None]
    usual, level = mean(colour), mean(value)
    covariance = mean(colour * colour.swapaxes(2, 3)) - usual * usual.swapaxes(2, 3)
    slope = np.linalg.solve(covariance + floor * np.eye(3), mean(colour * value) - usual * level)
    offset = level - (slope * usual).sum(2, keepdims=True)
    fitted = (mean(slope) * colour).sum(2, keepdims=True) + mean(offset)
    return torch.from_numpy(fitted).view_as(logits)


def _scores(chosen: list[Sample], layout: Layout, method: Method) -> list[Row]:
    masks = layout(method, [sample.pair for sample in chosen])
    return [
        {"name": s.name, **binary_scores(mask[0, 0].numpy() > 0.5, s.label)._asdict()}
        for s, mask in zip(chosen, masks, strict=True)
    ]


def accuracy(split: str, refine: Method) -> str:
    whole = samples(split)[: len(samples(split)) // _ACROSS**2 * _ACROSS**2]
    kinds: dict[str, tuple[list[Sample], Layout, int]] = {
        "mosaics": (whole, _in_mosaics, 1),
        "blocky mosaics": ([s._replace(pair=_blocky(s.pair)) for s in whole], _in_mosaics, 1),
        "enlarged": (whole[:_ZOOMED], _zoomed, _ZOOM),
    }
    lines, everything = [], []
    for kind, (chosen, layout, zoom) in kinds.items():
        methods: dict[str, tuple[Layout, Method]] = {
            "input": (_alone, lambda logits, _: logits.sigmoid()),
            "guided filter": (layout, partial(guided_filter, radius=zoom * _GUIDED_RADIUS)),
            "`photo` refiner": (layout, refine),
            "the same, each photo alone": (_alone, refine),
        }
        results = [
            cached_rows(
                RUNS / f"large-{split}" / f"{kind}-{n}.csv", partial(_scores, chosen, *method)
            )
            for n, method in enumerate(methods.values())
        ]
        given, alone, keys = results[0], results[-1], ("dice", "boundary_f")
        for name, rows in zip(methods, results, strict=True):
            everything += [{"kind": kind, "method": name, **row} for row in rows]
            cells = [f"{column(rows, 'dice').mean():.4f} / {column(rows, keys[1]).mean():.3f}"]
            kept = (paired(rows, given, key)[0] / paired(alone, given, key)[0] for key in keys)
            cells += [*(gain(rows, given, k) for k in keys), " / ".join(f"{k:.0%}" for k in kept)]
            lines.append(
                [kind, name, cells[0], "", "", ""] if rows is given else ["", name, *cells]
            )
    write_rows((RESULTS if split == "test" else RUNS) / "large-images.csv", everything)
    return table(["images", "method", "Dice / F", "Δ Dice", "Δ F", "share of the gain"], lines)


def _costs(pair: Pair, refine: Method) -> list[float]:
    image, logits = pair[1][0].permute(1, 2, 0).contiguous().numpy(), pair[0][0, 0].numpy()
    theirs = measured(lambda: dense_crf(image, logits, Crf()))[1]
    ours = measured(lambda: refine(*pair))[1]
    return [theirs.seconds, ours.seconds, theirs.seconds / ours.seconds, ours.gigabytes]


def speed(split: str, refine: Method) -> str:
    pairs = [sample.pair for sample in samples(split)]
    refine(*_enlarged(pairs[0], 2))  # loads the compiled code
    single = [_costs(_enlarged(pair, 10), refine) for pair in pairs[:_TIMED]]
    costs = {
        f"one photo, enlarged (median of {_TIMED})": np.median(single, axis=0).tolist(),
        "a mosaic of 100 photos": _costs(_joined(pairs[:100], 10), refine),
    }
    header = ["12 megapixels", "DenseCRF, s", "`photo` refiner, s", "ratio", "the refiner's GB"]
    return table(header, [[name, *(f"{n:.1f}" for n in row)] for name, row in costs.items()])


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    split = parser.parse_args().split
    torch.set_num_threads(1)
    refiner = TCGeodesicRefiner.load("photo")
    for section, part in (("large-accuracy", accuracy), ("large-speed", speed)):
        text = part(split, lambda logits, image: refiner(logits, image).mask)
        if split == "test":
            publish("large.md", section, text)
        else:
            print(f"\n{text}\n", flush=True)


if __name__ == "__main__":
    main()

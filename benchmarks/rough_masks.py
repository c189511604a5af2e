"""`refine` against DenseCRF, on several kinds of rough mask of photos."""

import argparse
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import segmentation_models_pytorch as smp
import torch
from PIL import Image, ImageDraw
from safetensors.torch import load_model, save_model
from scipy import ndimage
from skimage.measure import approximate_polygon

from benchmarks.paired import column, gain
from benchmarks.photos import Photo, photos
from benchmarks.report import RESULTS, RUNS, Row, cached_rows, publish, table, write_rows
from benchmarks.rivals import Crf, as_logits, dense_crf, tuned_crf
from tcrefine import TCSegmenter, refine
from tcrefine._types import Array
from tcrefine.geometry.contours import level_lines, signed_area
from tcrefine.inference.pixels import as_batch
from tcrefine.losses.pixel import pixel_loss
from tcrefine.losses.targets import Target
from tcrefine.metrics import Scores, binary_scores
from tcrefine.networks.config import BackboneConfig
from tcrefine.training import SegmentationData
from tcrefine.training.head.rough import block_means

_OTHER_SIZE, _OTHER_STEPS = 128, 110


@cache
@torch.enable_grad()
def _other_network() -> TCSegmenter:
    """A U-Net at 128 pixels, briefly trained."""
    path = RUNS / "other-network.safetensors"
    torch.manual_seed(1)
    network = smp.Unet(
        "tu-resnet18",
        encoder_weights=None if path.exists() else True,
        decoder_channels=(64, 48, 32, 16, 16),
    )
    segmenter = TCSegmenter(
        network=network, mean=BackboneConfig.mean, std=BackboneConfig.std, size=_OTHER_SIZE
    )
    if not path.exists():
        loader = SegmentationData("msra", size=_OTHER_SIZE).train_dataloader()
        optimiser = torch.optim.AdamW(network.parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, 1.5e-3, _OTHER_STEPS, pct_start=0.1
        )
        for _, batch in zip(
            range(_OTHER_STEPS), (b for _ in range(_OTHER_STEPS) for b in loader), strict=False
        ):
            logits = segmenter.network_logits(batch["image"])
            optimiser.zero_grad()
            target = Target(batch["target"], batch["weight"], False, torch.ones(2))
            pixel_loss(logits, target, 1, "image").backward()
            optimiser.step()
            schedule.step()
        path.parent.mkdir(exist_ok=True)
        save_model(network, str(path))
    load_model(network, path)
    return segmenter.eval()


@torch.no_grad()
def _from_other_network(photo: Photo) -> Array:
    return _other_network().network_logits(as_batch(photo.image))[0, 0].sigmoid().numpy()


def _blocky(photo: Photo) -> Array:
    return block_means(torch.from_numpy(photo.label)[None].float(), 16)[0].numpy() >= 0.5


def _polygons(photo: Photo) -> Array:
    canvas = Image.new("1", photo.label.shape[::-1])
    for ring in sorted(level_lines(photo.label - 0.5), key=lambda ring: -abs(signed_area(ring))):
        if len(corners := approximate_polygon(ring, 8)) > 3:
            ImageDraw.Draw(canvas).polygon(
                corners.round().ravel().tolist(), int(signed_area(ring) > 0)
            )
    return np.array(canvas)


def _hazy(photo: Photo) -> Array:
    noise = ndimage.gaussian_filter(
        np.random.default_rng(photo.label.sum()).normal(size=photo.label.shape), 12
    )
    return np.clip(
        0.15 + 0.7 * ndimage.gaussian_filter(photo.label * 1.0, 10) + 0.08 * noise / noise.std(),
        0.02,
        0.98,
    )


KINDS: dict[str, Callable[[Photo], Array]] = {
    "U-Net": _from_other_network,
    "blocky": _blocky,
    "polygons": _polygons,
    "hazy": _hazy,
}


def _crf_for(kind: str) -> Callable[[Array, Array], Array]:
    @cache
    def examples() -> list[tuple[Photo, Array]]:
        return [(photo, as_logits(KINDS[kind](photo))) for photo in photos("val")[::3]]

    def score(settings: Crf) -> list[Scores]:
        return [binary_scores(dense_crf(p.image, z, settings), p.label) for p, z in examples()]

    start = Crf(temperature=1) if kind == "hazy" else Crf(distance=60 / 1.6)
    settings = tuned_crf(RESULTS / f"crf-{kind}.json", score, start)
    return lambda image, mask: dense_crf(image, as_logits(mask), settings)


def _measure(kind: str, method: str, split: str, refiner: str) -> list[Row]:
    finish = _crf_for(kind) if method == "DenseCRF" else lambda image, mask: mask > 0.5
    if method == "refine":
        finish = lambda image, mask: refine(image, mask, refiner=refiner).mask  # noqa: E731
    return [
        {"name": p.name, **binary_scores(finish(p.image, KINDS[kind](p)), p.label)._asdict()}
        for p in photos(split)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("val", "test"), default="val")
    parser.add_argument("--refiner", default="photo")
    arguments = parser.parse_args()
    split, lines, everything = arguments.split, [], []
    for kind in KINDS:
        results = {}
        for method in ("input", "DenseCRF", "refine"):
            path = RUNS / "ablation" / f"rough-{split}" / f"{kind}-{method}.csv"
            results[method] = cached_rows(
                path, partial(_measure, kind, method, split, arguments.refiner)
            )
            everything += [{"kind": kind, "method": method, **row} for row in results[method]]
        cells = {
            m: f"{column(r, 'dice').mean():.4f} / {column(r, 'boundary_f').mean():.3f}"
            for m, r in results.items()
        }
        duel = [gain(results["refine"], results["DenseCRF"], k) for k in ("dice", "boundary_f")]
        lines.append([kind, *cells.values(), *duel])
    write_rows((RESULTS if split == "test" else RUNS / "ablation") / "rough-masks.csv", everything)
    header = ["mask", "input: Dice / F", "DenseCRF", "`refine`", "Δ Dice over DenseCRF", "Δ F"]
    text = table(header, lines)
    if split == "test":
        publish("refining.md", "rough-masks", text)
    else:
        print(text)


if __name__ == "__main__":
    main()

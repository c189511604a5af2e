"""The time of `predict` with the default encoders, and what `second_look="auto"` costs in accuracy.

The unit of time is one pass of DINOv2-S on 224 x 224 pixels, taken side by side on one thread.
"""

import argparse

import numpy as np
import torch

from benchmarks.photos import photos
from benchmarks.report import table
from benchmarks.timing import Target, interleaved
from tcrefine import TCSegmenter
from tcrefine.metrics import label_scores, mean_and_error

_LOOKS = (True, "auto", False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", default="salient", help="one with the default encoders")
    parser.add_argument("--data", default="msra", help="the set that it was trained on")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth image")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    model, images = TCSegmenter.load(arguments.checkpoint), photos("val", arguments.data)
    images, pixels = images[:: arguments.every], torch.rand(1, 3, 224, 224)
    scores = np.zeros((len(_LOOKS), len(images), 2))

    def predicting(row: int):
        def run(number: int) -> None:
            masks[row, number] = model.predict(images[number].image, second_look=_LOOKS[row]).mask

        return run

    masks, dino = {}, torch.no_grad()(model.backbone.frozen[0].model)
    contenders = [lambda _: dino(pixels), *map(predicting, range(len(_LOOKS)))]
    unit, *passes = interleaved(contenders, len(images)).mean(1)
    for (row, number), mask in masks.items():
        found = label_scores(mask * 1, images[number].label * 1)
        scores[row, number] = found.dice, found.boundary_f
    Target(5, at_least=False).cells(passes[1] / unit)
    lines = [
        [
            f"`{look}`",
            f"{seconds / unit:.1f}",
            "{:.3f} / {:.3f}".format(*own.mean(0)),
            *("{:+.2f} ± {:.2f}".format(*mean_and_error(100 * d)) for d in (own - scores[0]).T),
        ]
        for look, seconds, own in zip(_LOOKS, passes, scores, strict=True)
    ]
    print(table(["`second_look`", "passes of DINOv2-S", "Dice / F", "Δ Dice", "Δ F"], lines))


if __name__ == "__main__":
    main()

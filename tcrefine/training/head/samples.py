"""Samples for a colour head: generated shapes, and rough masks for any data."""

import numpy as np
import torch
from torch.utils.data import Dataset

from tcrefine.data.augment import chance
from tcrefine.data.views import Sample, Views, as_sample
from tcrefine.training.head.rough import drawn_example, faint_example, rough_logits
from tcrefine.training.head.shapes import generated_shapes


class Shapes(Dataset[Sample]):
    """Generated shapes, one image for each seed."""

    def __init__(self, seeds: range, size: int) -> None:
        self.seeds, self.size = seeds, size

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Sample:
        image, mask = generated_shapes(self.seeds[index], self.size)
        return as_sample(torch.from_numpy(image).permute(2, 0, 1), mask.astype(np.int16), 1, index)


class WithRoughMasks(Dataset[Sample]):
    """Gives each sample `rough` logits, and swaps some for generated shapes or faint copies."""

    def __init__(
        self, samples: Views | Shapes, drawn_share: float, faint_share: float = 0.0
    ) -> None:
        self.samples, self.drawn_share, self.faint_share = samples, drawn_share, faint_share

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Sample:
        if self.samples.size and chance(self.drawn_share):
            sample = Shapes(range(2**31), self.samples.size)[int(torch.randint(2**31, ()))]
            sample["image"], sample["rough"] = drawn_example(sample["image"], sample["target"])
        elif self.faint_share and chance(self.faint_share):
            sample = self.samples[index]
            sample["image"], sample["rough"] = faint_example(sample["image"], sample["target"])
        else:
            sample = self.samples[index]
            sample["rough"] = rough_logits(sample["target"], sample.get("rough"))
        return sample

"""A small 3D U-Net from scratch, as a peer: the same labels, augmentation and CPU time."""

import json
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.models import autocast
from tcrefine import GeodesicLoss
from tcrefine._types import Array
from tcrefine.data.inventory import take_inventory
from tcrefine.data.patches import Patches
from tcrefine.data.plan import Overrides, make_plan
from tcrefine.data.splitting import with_names
from tcrefine.geometry.shapes import Shapes, with_shapes
from tcrefine.io.records import Record

_WIDTHS, _RATE = (8, 24, 48), 1e-2


def _block(inputs: int, outputs: int) -> nn.Sequential:
    """On one volume, this batch normalisation is instance normalisation, and faster."""
    layers: list[nn.Module] = []
    for width in (inputs, outputs):
        norm = nn.BatchNorm3d(outputs, track_running_stats=False)
        layers += [nn.Conv3d(width, outputs, 3, padding=1), norm, nn.LeakyReLU(0.1, True)]
    return nn.Sequential(*layers)


class Peer(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.down = nn.ModuleList([_block(1, fine), _block(fine, middle), _block(middle, coarse)])
        self.up = nn.ModuleList([_block(coarse + middle, middle), _block(middle + fine, fine)])
        self.head = nn.Conv3d(fine, classes, 1)

    def forward(self, slices: Tensor) -> Tensor:
        x = (slices.transpose(0, 1)[None] - 0.5) * 4
        skips = [x := stage(F.max_pool3d(x, 2) if n else x) for n, stage in enumerate(self.down)]
        for stage, skip in zip(self.up, skips[-2::-1], strict=True):
            x = stage(torch.cat([F.interpolate(x, skip.shape[2:]), skip], 1))
        return self.head(x)[0].transpose(0, 1).float()


def trained_peer(root: Path, run: Path, minutes: float) -> Callable[[Record], Array]:
    """It learns from the files of that `run`. Its masks keep each class's largest component."""
    data = with_names(take_inventory(root), json.loads((run / "split.json").read_text()))
    assert data is not None
    plan, readers = (
        make_plan(data, Overrides()),
        [partial(data.read, p) for p in data.splits["train"]],
    )
    patches, loss = Patches(readers, plan.preparation, data.classes, plan.style), GeodesicLoss()
    torch.manual_seed(0)
    network = Peer(data.classes).to(memory_format=torch.channels_last_3d)
    optimiser, start = torch.optim.AdamW(network.parameters(), fused=True), time.process_time()
    precision = autocast("cpu")
    while (done := (time.process_time() - start) / 60 / minutes) < 1:
        optimiser.param_groups[0]["lr"] = _RATE * min(
            done / 0.03, (1 + math.cos(math.pi * done)) / 2
        )
        sample = patches[int(torch.randint(len(patches), ()))]
        with precision:
            logits = network(sample["image"])
        # As one tall image, so that Dice is the volume's.
        logits, target = (x.transpose(0, 1).flatten(1, 2)[None] for x in (logits, sample["target"]))
        loss.on_logits(logits, target).backward()
        optimiser.step()
        optimiser.zero_grad()

    @torch.no_grad()
    def predict(record: Record) -> Array:
        stack = plan.preparation.stack(record.values, record.spacing, record.unknown)
        logits = network(plan.preparation.cubic(stack)).permute(1, 2, 3, 0)[None]
        labels = F.interpolate(logits, record.shape, mode="trilinear")[0].argmax(0).numpy()
        return with_shapes(labels, Shapes({}, (*range(1, data.classes),)))

    return predict

"""Runs commands on the strict device, and prints where the network ran and what was refused."""

import json
import sys

import torch

from tcrefine.cli import main
from tests.devices import strict

devices, report = set(), []


def note(layer, given):
    # A model is built on the CPU, where it runs once on a flat image.
    if hasattr(layer, "decoder") and given[0].std((2, 3)).max() > 1e-3:
        devices.add(given[0].device.type)


strict.in_lightning()
torch.nn.modules.module.register_module_forward_pre_hook(note)
torch.ones(2, device=strict.NAME) + torch.ones(2)
assert strict.REFUSED.pop() == "aten.add.Tensor on two devices"
for line in sys.argv[1:]:
    status = main([*line.split(), "--device", strict.NAME])
    report.append([status, sorted(devices), sorted({*strict.REFUSED})])
    devices.clear()
print(json.dumps(report))

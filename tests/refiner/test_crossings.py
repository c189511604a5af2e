"""How often a batch would cross between an accelerator and the CPU."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tcrefine import GeodesicLoss, TCGeodesicRefiner
from tests.drawn import disc, image_tensor, soft_logits

_DOWN = {"cpu", "item", "tolist", "nonzero", "__bool__", "__int__", "__float__"}
_UP = {"as_tensor", "tensor", "new_tensor"}


class Crossings(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        by_list = name == "__getitem__" and isinstance(args[1], list)
        self.count += by_list or name in _DOWN | _UP
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("features", [None, 2])
def test_a_larger_batch_crosses_no_more_often(features):
    refiner = TCGeodesicRefiner(features=features, rounds=2)
    refiner.correction = None  # on a CPU it takes one image at a time; its own tests count it
    truths = [disc((48, 48), 24, 24, 16) & ~disc((48, 48), 24, 24, 6), disc((48, 48), 0, 0, 0)]

    def crossings(copies):
        logits = torch.cat([soft_logits(truth) for truth in truths * copies])
        image = torch.cat([image_tensor(truth) for truth in truths * copies])
        labels = torch.stack([torch.from_numpy(truth) for truth in truths * copies]).long()
        labels[:, :3] = 255
        with Crossings() as seen:
            out = refiner(logits, image, features=features and image[:, :2])
            GeodesicLoss()(out, labels)
        return seen.count

    assert 0 < crossings(1) == crossings(4)

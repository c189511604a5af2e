import numpy as np
import pytest
import torch

from tcrefine import TCGeodesicRefiner
from tcrefine.metrics import dice
from tcrefine.refiner.correction.head import Head
from tests.drawn import flower, image_tensor, soft_logits

TRUTH = np.pad(flower(), ((10, 50), (60, 7)))
PAIR = soft_logits(TRUTH), image_tensor(TRUTH)


@pytest.fixture(params=["photo", "atrium"])
def head(request):
    return TCGeodesicRefiner.load(request.param).correction.requires_grad_(False)


def test_sparing_the_pixels_far_from_the_boundary_changes_no_decision(head):
    spared, whole = head.eval()(*PAIR)[0], head.train()(*PAIR)[0]
    assert not torch.equal(spared, whole)
    assert dice((spared > 0).numpy(), (whole > 0).numpy()) > 0.999


def test_skipping_a_dead_level_changes_nothing():
    head = TCGeodesicRefiner.load("atrium").correction.requires_grad_(False)
    assert head.coarse.dead
    skipped, head.coarse.dead = head(*PAIR), False
    torch.testing.assert_close(skipped, head(*PAIR), atol=1e-4, rtol=0)


def test_a_live_level_is_never_skipped(head):
    head.load_state_dict(Head().state_dict())
    head.requires_grad_()(*PAIR)[0].sum().backward()
    assert head.coarse.down.weight.grad.any()


def test_the_shipped_heads_work_under_float16_autocast(head):
    small = flower(32)
    pair = soft_logits(small), image_tensor(small)
    with torch.autocast("cpu", torch.float16):
        found = head(*pair)[0]
    torch.testing.assert_close(found, head(*pair)[0], atol=0.1, rtol=0)

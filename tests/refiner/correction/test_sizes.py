import numpy as np
import pytest
import torch
from torch import Tensor

from tcrefine import TCGeodesicRefiner
from tcrefine.metrics import dice
from tcrefine.refiner.correction.channels import correct_channels
from tcrefine.refiner.correction.tiles import correct_along_contours
from tcrefine.refiner.threads import each
from tests.drawn import disc, flower, hard_logits, image_tensor, soft_logits

LARGE = (520, 640)
_WAITS = {"cpu", "item", "tolist", "nonzero", "__bool__", "__int__", "__float__"}


class OnDevice(Tensor):
    """Takes an accelerator's paths, and notes each call that would make one wait."""

    is_cpu = False
    waits = 0

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        cls.waits += getattr(function, "__name__", "") in _WAITS
        return super().__torch_function__(function, types, args, kwargs)


def corrected(correction, logits, image, *, exclusive=False):
    return correct_channels(correction, logits, image, exclusive=exclusive, each=each)


@pytest.mark.parametrize("shape", [(1, 900), (33, 385), (33, 9001), (401, 771), (800, 384)])
def test_tiles_add_up_to_the_whole(shape):
    def pointwise(logits, image):
        return logits + image[:, :1], image[..., ::2, ::2]

    logits, image = torch.randn(2, 1, *shape), torch.rand(2, 3, *shape)
    after, terms = correct_along_contours(pointwise, logits, image)
    torch.testing.assert_close((after, terms), pointwise(logits, image))


def test_tiles_that_disagree_leave_no_seam():
    def by_turns(logits, image):
        return logits + next(offsets), None

    offsets, logits = iter([0, 1] * 5), torch.randn(1, 1, 900, 900)
    change = correct_along_contours(by_turns, logits, logits)[0] - logits
    assert change.max() - change.min() > 0.99
    assert max(change.diff(dim=axis).abs().max() for axis in (2, 3)) < 0.1


def test_only_tiles_with_a_contour_are_corrected():
    def watch(logits, image):
        seen.append(logits.numel())
        return logits, None

    seen, logits = [], hard_logits(disc((2000, 2000), 150, 150, 60))
    correct_along_contours(watch, logits, logits)
    assert 0 < sum(seen) <= 384**2


@torch.no_grad()
def test_a_large_image_gets_detail_that_a_reduced_copy_cannot_show():
    rows, columns = np.indices((1000, 1200))
    angle, radius = np.arctan2(rows - 400, columns - 400), np.hypot(rows - 400, columns - 400)
    truth, rough = radius < 250 + 4 * np.sin(150 * angle), radius < 250
    mask = TCGeodesicRefiner.load("photo")(hard_logits(rough), image_tensor(truth)).mask
    assert ((mask[0, 0] > 0.5).numpy() != truth).sum() < (rough != truth).sum() / 3


@torch.no_grad()
def test_small_objects_on_a_large_image_gain_as_much_as_alone(refiner):
    truth = flower(128, petals=5)
    pair = soft_logits(truth, shift=3), image_tensor(truth, noise=0.1)
    alone = refiner(*pair).mask[0, 0] > 0.5
    together = refiner(*(t.tile(4, 5) for t in pair)).mask[0, 0] > 0.5
    assert dice(together.numpy(), np.tile(truth, (4, 5))) > dice(alone.numpy(), truth) - 0.002


def test_gradients_pass_through_the_tiles(refiner):
    truth = disc(LARGE, 150, 150, 90)
    logits = soft_logits(truth).requires_grad_()
    refiner(logits, image_tensor(truth)).mask.square().sum().backward()
    weights = torch.cat([p.grad.flatten() for p in refiner.correction.parameters()])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in (logits.grad, weights))


@pytest.mark.parametrize("shape", [(50, 70), LARGE])
@torch.no_grad()
def test_an_accelerator_corrects_a_batch_at_once_and_to_the_same_result(refiner, shape):
    truths = [disc(shape, 35, 25, radius) for radius in (20, 12, 0)]
    logits = torch.cat([soft_logits(truth) for truth in truths])
    image = torch.cat([image_tensor(truth) for truth in truths])
    correction, runs = refiner.correction.train(), []  # in training the CPU spares no pixel either
    expected = corrected(correction, logits, image)
    correction.register_forward_hook(lambda *_: runs.append(1))

    def on_device(count):
        OnDevice.waits = 0
        runs.clear()
        found = corrected(correction, *(t[:count].as_subclass(OnDevice) for t in (logits, image)))
        return found, (OnDevice.waits, len(runs))

    (_, one), (found, three) = on_device(1), on_device(3)
    assert one == three
    torch.testing.assert_close(found.logits.as_subclass(Tensor), expected.logits, atol=2e-3, rtol=0)


def test_an_accelerator_leaves_absent_classes_absent(refiner):
    logits = torch.tensor([3.0, 0, 0]).view(1, 3, 1, 1).expand(2, 3, 40, 40)
    inputs = (t.as_subclass(OnDevice) for t in (logits, torch.rand(2, 3, 40, 40)))
    assert not corrected(refiner.correction, *inputs, exclusive=True).logits.argmax(1).any()


@pytest.mark.parametrize(("gap", "logit"), [(False, 1.7), (True, 4)])
@torch.no_grad()
def test_a_faint_limb_or_gap_that_a_reduced_copy_cannot_show_is_kept(gap, logit):
    rows, columns = np.indices((1100, 1500))
    body = disc((1100, 1500), 380, 550, 330)
    limb = (np.abs(rows - 480 - columns / 7) < 3) & (columns > 380) & (columns < 1450) & ~body
    mask = (body | limb) != gap
    image = 0.5 + 0.07 * torch.from_numpy(mask).expand(1, 3, -1, -1)
    image = image + 0.01 * torch.randn(mask.shape)
    given = hard_logits(mask).sign() * logit
    logits = TCGeodesicRefiner.load("photo")(given, image, curves=False).logits
    assert ((logits[0, 0] > 0).numpy() == mask)[limb].mean() > 0.95

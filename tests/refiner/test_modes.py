import copy
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import segmentation_models_pytorch as smp
import torch
import torchvision

from tcrefine import TCGeodesicRefiner
from tcrefine.metrics import dice
from tests.drawn import dice_loss, flower, hard_logits, image_tensor, soft_logits

MASKS = [flower(64, petals) for petals in (2, 3, 5)]
LOGITS, IMAGES = (
    torch.cat([soft_logits(m) for m in MASKS]),
    torch.cat([image_tensor(m) for m in MASKS]),
)


def is_right(out):
    return all(
        dice((m[0] > 0.5).numpy(), truth) > 0.97 for m, truth in zip(out.mask, MASKS, strict=True)
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("cast_module", [False, True])
def test_every_float_type_is_kept_and_differentiable(refiner, dtype, cast_module):
    logits = LOGITS.to(dtype).requires_grad_()
    out = (refiner.to(dtype) if cast_module else refiner)(logits, IMAGES.to(dtype))
    out.mask.float().mean().backward()
    assert out.mask.dtype == out.logits.dtype == logits.grad.dtype == dtype
    assert is_right(out)
    assert logits.grad.isfinite().all()


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_modes_reach_the_worker_threads(refiner, mode):
    with mode():
        out, tracked = refiner(LOGITS, IMAGES), torch.is_grad_enabled()
    assert is_right(out)
    assert out.mask.requires_grad == tracked
    assert torch.get_num_threads() == 2


def test_results_depend_on_neither_batch_nor_threads_nor_layout(refiner):
    def run(logits, images):
        logits = logits.detach().requires_grad_()
        out = refiner(logits, images)
        return torch.cat(
            [out.mask, torch.autograd.grad(out.mask.square().sum(), logits)[0]], 1
        ).detach()

    expected = run(LOGITS, IMAGES)
    assert torch.equal(expected[1:2], run(LOGITS[1:2], IMAGES[1:2]))
    assert torch.equal(
        expected,
        run(LOGITS.mT.contiguous().mT, IMAGES.contiguous(memory_format=torch.channels_last)),
    )
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(lambda _: run(LOGITS, IMAGES), range(3)))
        assert torch.equal(expected[:1, :1], run(LOGITS[:1], IMAGES[:1])[:, :1])
    finally:
        torch.set_num_threads(1)
    assert all(torch.equal(expected[:, 0], result[:, 0]) for result in results)
    torch.testing.assert_close(results[0], expected)


class Refined(torch.utils.data.Dataset):
    def __len__(self):
        return 3

    def __getitem__(self, i):
        return TCGeodesicRefiner()(LOGITS[i, None], IMAGES[i, None]).mask.detach()[0]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.usefixtures("two_threads")
def test_forked_workers_refine_after_the_parent_has():
    expected = TCGeodesicRefiner()(LOGITS, IMAGES).mask
    loader = torch.utils.data.DataLoader(
        Refined(), num_workers=2, multiprocessing_context="fork", timeout=120
    )
    assert torch.equal(torch.cat(list(loader)), expected)


def test_copies_and_compiled_models_agree(refiner):
    def model(logits, images):
        return refiner(logits * 1.0, images).mask + 0

    expected = model(LOGITS, IMAGES)
    assert torch.equal(copy.deepcopy(refiner)(LOGITS, IMAGES).mask, expected)
    compiled = torch.compile(model, backend="aot_eager")(LOGITS.clone().requires_grad_(), IMAGES)
    compiled.sum().backward()
    assert torch.equal(compiled, expected)


@pytest.mark.parametrize("channels", [1, 2, 4, 7])
def test_any_number_of_image_channels(refiner, channels):
    """The logits are too far off to pass, and only the last channel shows where the object is."""
    logits = torch.cat([soft_logits(m, 3) for m in MASKS])
    images = torch.full((3, channels, 64, 64), 0.4)
    assert not is_right(refiner(logits, images))
    images[:, -1] = IMAGES[:, 0]
    assert is_right(refiner(logits, images))


@pytest.mark.parametrize("classes", [1, 3])
def test_infinite_logits(refiner, classes):
    planes = torch.cat([hard_logits(m) for m in MASKS]) * torch.inf
    logits = (
        planes if classes == 1 else torch.cat([-planes, planes, -planes.abs()], 1)
    ).requires_grad_()
    out = refiner(logits, IMAGES)
    out.mask[:, classes // 2].sum().backward()
    assert dice((out.mask[0, classes // 2] > 0.5).numpy(), MASKS[0]) > 0.99
    assert all(t.isfinite().all() for t in (out.mask, out.logits, out.energy, logits.grad))


@pytest.mark.parametrize("library", ["smp", "torchvision"])
def test_other_networks_train_through_the_refiner(library):
    if library == "smp":
        network = smp.Unet("resnet18", encoder_weights=None)
        logits = network(IMAGES)
    else:
        network = torchvision.models.segmentation.lraspp_mobilenet_v3_large(
            weights_backbone=None, num_classes=3
        )
        logits = network(IMAGES)["out"]
    out = TCGeodesicRefiner()(logits, IMAGES)
    dice_loss(out.mask[:, -1], torch.from_numpy(np.stack(MASKS))).backward()
    gradient = next(network.parameters()).grad
    assert gradient.isfinite().all()
    assert gradient.any()


def test_probabilities_passed_as_logits_are_pointed_out():
    with pytest.warns(UserWarning, match="probabilities"):
        TCGeodesicRefiner()(LOGITS.sigmoid(), IMAGES)


@pytest.mark.parametrize(
    ("logits", "images", "message"),
    [
        (LOGITS[..., 1:], IMAGES, "must match"),
        (LOGITS[:2], IMAGES, "must match"),
        (LOGITS[0], IMAGES, r"\(B, C, H, W\)"),
        (LOGITS * torch.nan, IMAGES, "logits holds NaN"),
        (LOGITS, IMAGES * torch.nan, "image holds NaN"),
        (LOGITS, (IMAGES - 0.45) / 0.22, "normalised"),
        (LOGITS, IMAGES * 255, "255"),
        (LOGITS, IMAGES.byte(), "floating point"),
        ({"out": LOGITS}, IMAGES, "torchvision"),
    ],
)
def test_bad_tensors_name_their_cause(logits, images, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TCGeodesicRefiner()(logits, images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "snake"}, "Unknown model"),
        ({"aligment": 0.3}, "Did you mean 'alignment'"),
        ({"alignment": 2}, "alignment must be"),
        ({"alignment": np.zeros((5, 5))}, "shape"),
        ({"rounds": 0}, "rounds must be"),
        ({"orientations": 2.5}, "orientations must be"),
        ({"band_width": -1}, "band_width must be"),
        ({"landmarks": [(500, 2)]}, "outside the image"),
        ({"preset": "best"}, "Unknown preset"),
        ({"model": "elastica", "curvature_prior": "guess"}, "estimate"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TCGeodesicRefiner(**options)(LOGITS, IMAGES)

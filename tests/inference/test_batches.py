"""`predict_many`, and `predict` in a pipeline."""

import copy
import threading

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from tcrefine import TCSegmenter
from tcrefine.geometry.contours import signed_area
from tcrefine.metrics import dice, instance_scores
from tests.drawn import disc, filled_contours
from tests.inference.test_predicting import reader, soft

IMAGES = [np.uint8(255 * soft(disc((40 + n, 60 - n), 20 + n, 20, 8 + n))) for n in range(5)]


def batch_sizes(model):
    sizes = []
    model.backbone.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    return sizes


@pytest.mark.parametrize("second_look", [False, True])
def test_images_of_any_sizes_share_a_batch_and_give_predicts_results(second_look):
    model = reader()
    expected = [model.predict(image, second_look=second_look) for image in IMAGES]
    sizes = batch_sizes(model)
    found = list(model.predict_many(IMAGES, batch_size=3, second_look=second_look))
    assert sizes == ([3, 3, 2, 2] if second_look else [3, 2])
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours.mask, theirs.mask)
        np.testing.assert_allclose(ours.contours[0].points, theirs.contours[0].points, atol=1e-3)
        assert ours.confidence == pytest.approx(theirs.confidence, abs=1e-4)


def test_only_one_batch_is_read_ahead():
    taken = []
    results = reader().predict_many((taken.append(x) or x for x in IMAGES), batch_size=2)
    assert [len(taken) for _ in results] == [2, 2, 4, 4, 5]


def test_a_bad_file_in_a_folder_is_named_and_costs_no_other_result(tmp_path):
    for n, image in enumerate(IMAGES[:3]):
        Image.fromarray(image).save(tmp_path / f"{n}.png")
    (tmp_path / "1.png").write_text("broken")
    results, failed = reader().predict_many(tmp_path), []
    assert next(results).path == tmp_path / "0.png"
    with pytest.raises((OSError, ValueError), match=r"1\.png"):
        next(results)
    results = reader().predict_many([tmp_path], on_error=lambda source, _: failed.append(source))
    assert ([r.path.name for r in results], failed) == (["0.png", "2.png"], [tmp_path / "1.png"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(IMAGES[0], spacing=(0.3, 0.3)), "in pixels"),
        (lambda m: m.predict(IMAGES[0], seed_level=0.3), "would be ignored"),
        (lambda m: m(torch.rand(1, 3, 8, 8), second_look=True), "would ignore"),
        (lambda m: m.predict_many(IMAGES[0]), "one array"),
        (lambda m: m.predict_many(IMAGES, batch_size=0), "batch_size"),
        (lambda m: TCSegmenter.load("photo", flood=0.1), "learned score"),
    ],
)
def test_what_would_be_ignored_or_guessed_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(reader())


@pytest.mark.parametrize("preparation", [{}, {"tile": 32}])
def test_a_network_that_gives_nan_is_named(preparation):
    model = reader(**preparation)
    model.backbone.read.bias.fill_(torch.nan)
    with pytest.raises(ValueError, match="network gives NaN"):
        model.predict(IMAGES[0])


def test_overlapping_threads_leave_a_model_in_training_mode_as_it_was():
    inside, release = threading.Barrier(2, timeout=60), threading.Event()

    class Waits(torch.nn.Module):
        def forward(self, images):
            if threading.current_thread() is not threading.main_thread():
                inside.wait()
                if threading.current_thread().name == "slow":
                    release.wait(60)
            return images

    layers = (Waits(), torch.nn.BatchNorm2d(3), torch.nn.Conv2d(3, 1, 1))
    model = TCSegmenter(network=torch.nn.Sequential(*layers), feature_layer="1").train()
    before, results = copy.deepcopy(model.state_dict()), []
    quick, slow = (
        threading.Thread(target=lambda: results.append(model.predict(IMAGES[0])), name=name)
        for name in ("quick", "slow")
    )
    quick.start(), slow.start(), quick.join(), release.set(), slow.join()
    assert all(layer.training for layer in model.modules())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    np.testing.assert_array_equal(*(result.probability for result in results))


@pytest.mark.parametrize("axis", [None, 2])
@pytest.mark.parametrize(
    "affine", [np.diag([-1.5, -1.5, 5, 1]), np.diag([1.5, -1.5, -5, 1])[[2, 0, 1, 3]]]
)
def test_a_volume_lies_on_its_files_voxels_and_each_contour_on_its_slice(affine, axis, tmp_path):
    truth = np.zeros((40, 48, 7), bool)
    truth[:, :, :4] = disc((40, 48), 14, 12, 9)[..., None]
    nibabel.Nifti1Image(np.int16(truth) * 900, affine).to_filename(path := tmp_path / "a.nii")
    result = reader(spacing=1.5, size=None, axis=axis, neighbours=False).predict(path)
    assert dice(result.mask, truth) > 0.95 < dice(result.probability > 0.5, truth)
    np.testing.assert_allclose(result.affine, affine)
    assert result.slice_axis == (2 if axis is None else np.abs(affine[2, :3]).argmax())
    numbers = sorted({contour.slice for contour in result.contours})
    others = tuple({0, 1, 2} - {result.slice_axis})
    assert numbers == np.flatnonzero(result.mask.any(others)).tolist()
    plane = result.mask.take(middle := numbers[len(numbers) // 2], result.slice_axis)
    contours = [contour for contour in result.contours if contour.slice == middle]
    assert dice(filled_contours(contours, plane.shape) > 0, plane) > 0.97
    assert signed_area(contours[0].points) > 0


@pytest.mark.parametrize("corner", [(12, 40), (48, 25), (50, 60)])
def test_touching_instances_stay_apart_across_the_seams_of_blocks(corner, monkeypatch):
    monkeypatch.setattr("tcrefine.inference.blocks._PIXELS", 64)
    monkeypatch.setattr("tcrefine.inference.blocks._TILES", 2)
    truth, (top, left) = np.zeros((128, 192), np.int32), corner
    for n in range(3):  # rods, each longer than a block
        truth[top + 12 * n : top + 12 * n + 12, left : left + 110] = n + 1
    depth = sum(ndimage.distance_transform_edt(truth == n) for n in (1, 2, 3)) / 6
    image = np.dstack([soft(truth > 0, 0.7), depth, 0 * depth])
    result = reader(instances=True, tile=32).predict(image)
    scores = instance_scores(result.mask, truth)
    assert (scores.matches, scores.false_finds, len(result.contours)) == (3, 0, 3)
    assert scores.ap > 0.85


def test_many_classes_are_worked_on_at_a_smaller_size_with_the_same_outlines(monkeypatch):
    class Levels(torch.nn.Module):
        def forward(self, images):
            return -40 * (20 * images[:, :1] - torch.arange(21.0)[:, None, None]).abs()

    monkeypatch.setattr("tcrefine.inference.predicting._FEWEST_PIXELS", 1)
    truth, model, shapes = (
        disc((300, 400), 150, 140, 90),
        TCSegmenter(network=Levels(), size=96),
        [],
    )
    solve = model.refiner.solve
    model.refiner.solve = lambda costs, *more: (
        shapes.append(costs.logits.shape) or solve(costs, *more)
    )
    result = model.predict(np.float32(truth) / 20 + np.pad([[1.0]], ((0, 299), (0, 399))))
    assert shapes[0].numel() == pytest.approx(3 * truth.size, rel=0.02)
    assert result.probability.shape == (300, 400, 21)
    assert dice(result.mask == 1, truth) > 0.98
    assert max(result.contours, key=lambda c: c.area).centroid == pytest.approx((150, 140), abs=1)

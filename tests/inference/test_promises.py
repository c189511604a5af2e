"""What a model promises about a result: its shapes, its confidence and its intervals."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.inference.intervals import Size, calibration_from, lack_of
from tests.drawn import disc, filled_contours
from tests.inference.test_predicting import reader, soft

SIZE = (64, 64)
FIRST, SECOND = disc(SIZE, 16, 16, 12), disc(SIZE, 44, 44, 16)


def promising(model, **promises):
    model.config = replace(model.config, **promises)
    return model


def test_a_promised_shape_holds_in_the_mask_and_in_its_contours():
    image = soft(FIRST | SECOND & ~disc(SIZE, 44, 44, 6))
    free, kept = (
        reader().predict(image),
        promising(reader(), connected=(1,), solid=(1,)).predict(image),
    )
    assert len(free.contours) == 3
    assert [(c.status, c.is_hole) for c in kept.contours] == [("ok", False)]
    np.testing.assert_array_equal(filled_contours(kept.contours, SIZE), kept.mask)
    assert np.mean(kept.mask != SECOND) < 0.005
    assert kept.confidence < free.confidence - 0.1


def test_a_volume_is_one_component_in_3d_though_its_slices_have_two():
    bridge = FIRST | SECOND | disc(SIZE, 28, 28, 10)
    scan = np.dstack([FIRST | SECOND, bridge, FIRST | disc(SIZE, 54, 8, 5)])
    model = promising(reader(spacing=1, size=None), connected=(1,))
    result = model.predict(np.int16(scan) * 900, spacing=(1, 1, 6))
    assert [c.slice for c in result.contours] == [0, 0, 1, 2]
    assert not result.mask[8, 54, 2]


def red_and_green():
    network = torch.nn.Conv2d(3, 3, 1).requires_grad_(False)
    network.weight.copy_(12 * torch.eye(3).roll(1, 0)[..., None, None])
    network.bias.copy_(torch.tensor([0, -6, -6]))
    return TCSegmenter(network=network, size=None, labels=(5, 9))


def test_a_broken_promise_is_in_the_status_and_first_in_the_review(tmp_path, monkeypatch):
    model = promising(red_and_green(), connected=(1, 2))
    images = {"whole": (FIRST, SECOND), "lacking": (FIRST, 0 * FIRST)}
    for name, planes in images.items():
        Image.fromarray(np.uint8(255 * np.dstack([*planes, 0 * FIRST]))).save(
            tmp_path / f"{name}.png"
        )
    assert [model.predict(tmp_path / f"{name}.png").broken for name in images] == [
        {},
        {9: "is missing"},
    ]
    monkeypatch.setattr(TCSegmenter, "load", lambda *_: model)
    assert main(["segment", str(tmp_path), "-o", str(tmp_path / "out"), "--review"]) == 0
    with (tmp_path / "out/review.csv").open() as table:
        rows = [(row["file"], row["broken"]) for row in csv.DictReader(table)]
    assert rows == [("lacking.png", "class 9 is missing"), ("whole.png", "")]
    assert "class 9 is missing" in (tmp_path / "out/review.html").read_text("utf-8")

    monkeypatch.setattr("tcrefine.inference.promises.with_shapes", lambda labels, _: labels)
    two = promising(reader(), connected=(1,)).predict(soft(FIRST | SECOND))
    assert [c.status for c in two.contours] == ["broken_shape"] * 2


@pytest.mark.parametrize(("level", "is_kept"), [(0.45, False), (0.65, False), (0.8, True)])
def test_a_sure_object_stays_and_a_likely_one_that_is_left_out_lowers_the_confidence(
    level, is_kept
):
    """The second object's logit is -0.6, 1.8 or 3.6, and the first one's 6."""
    alone, both = (
        reader().predict(np.float32(FIRST + SECOND * own), relative_evidence=1)
        for own in (0, level)
    )
    assert both.mask[44, 44] == is_kept
    assert is_kept or both.confidence < alone.confidence - 0.15


@pytest.mark.parametrize("files", [9, 32])
def test_nine_in_ten_sizes_lie_in_their_intervals_whatever_the_errors_are_like(files):
    draw, hits = np.random.default_rng(0), []
    for _ in range(2000):
        sizes = [Size(1000, doubt) for doubt in draw.uniform(0.05, 0.5, files + 1)]
        true = [int(1000 * np.exp(s.doubt * np.clip(draw.standard_t(3), -9, 9))) for s in sizes]
        errors = [{(1,): size.error(own)} for size, own in zip(sizes[1:], true[1:], strict=True)]
        low, high = sizes[0].interval(calibration_from(errors)["errors"][0][1], 10**6)
        hits.append(low <= true[0] <= high)
    assert np.mean(hits) == pytest.approx(np.ceil(0.9 * (files + 1) - 1e-9) / (files + 1), abs=0.02)


def test_an_unsure_result_gets_a_wider_interval_and_few_labels_give_none():
    model = promising(reader(), calibration=calibration_from([{(1,): 0.5}] * 9))
    for weights in model.backbone.parameters():
        weights *= 2  # logits reach 12, as a trained network's do
    sure, unsure = (model.predict(soft(SECOND, blur)).totals[0] for blur in (0.5, 4))
    assert unsure["area_low"] < sure["area_low"] < sure["area"] < sure["area_high"]
    assert unsure["area_high"] - unsure["area_low"] > 3 * (sure["area_high"] - sure["area_low"])
    few = promising(reader(), calibration=calibration_from([{(1,): 0.5}] * 8))
    assert "area_low" not in few.predict(soft(SECOND)).totals[0]
    assert "needs 9 held-out" in lack_of(few.config.calibration)
    model.train()(torch.rand(1, 3, 16, 16), curves=False)
    assert model.config.calibration is None  # it was that of the weights before


def test_an_interval_is_the_size_times_a_power_of_the_confidence():
    model = promising(reader(), calibration=calibration_from([{(1,): 2.0}] * 9))
    result = model.predict(soft(SECOND, 3))
    expected = result.mask.sum() * result.confidence ** np.array([2, -2])
    assert result.intervals[1,] == pytest.approx(expected, rel=0.015)


def test_an_unsure_class_widens_its_own_interval_alone():
    model = promising(red_and_green(), calibration=calibration_from([{(1,): 1, (2,): 1}] * 9))
    sure, unsure = (
        model.predict(np.float32(np.dstack([FIRST, level * SECOND, 0 * FIRST]))).intervals
        for level in (1, 0.6)
    )
    assert unsure[5,] == pytest.approx(sure[5,], rel=0.01)
    assert np.ptp(unsure[9,]) > 2 * np.ptp(sure[9,])


def test_a_volume_has_its_interval_in_millilitres():
    model = promising(reader(spacing=1, size=None), calibration=calibration_from([{(1,): 0.0}] * 9))
    result = model.predict(np.int16(np.stack([SECOND] * 3)) * 900, spacing=(5, 1, 1))
    (row,) = result.totals
    assert row["volume_ml"] == pytest.approx(3 * SECOND.sum() * 5 / 1000, rel=0.02)
    assert [row["volume_ml_low"], row["volume_ml_high"]] == pytest.approx([row["volume_ml"]] * 2)
    assert row["perimeter"] == pytest.approx(2 * np.pi * 16, rel=0.03)

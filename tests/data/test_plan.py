"""What the plan chooses, and what the network then sees."""

from functools import partial

import numpy as np
import pytest

from tcrefine.data.describing import described
from tcrefine.data.views import Views
from tcrefine.networks.hub import DEFAULT_ENCODER
from tests.data.files import plan_of, shown, spot, spots, write
from tests.drawn import disc


def seen(plan, image, unknown=None):
    return plan.preparation.stack(np.atleast_3d(image), None, unknown).values[:, :, 0]


def test_one_large_object_in_8_bits_is_seen_whole_and_as_it_is(tmp_path):
    plan = plan_of(write(tmp_path, spots(8)))
    assert (plan.encoder, plan.size, plan.preparation.tile) == (DEFAULT_ENCODER, 256, None)
    assert plan.style.mirror
    np.testing.assert_allclose(seen(plan, shown(spot(9)))[..., 0], shown(spot(9)) / 255, atol=1e-6)
    assert plan_of(tmp_path, pretrained=False).encoder == "tu-resnet18"
    assert all(
        flag in described(plan) for flag in ("--tile", "--size", "--intensities", "--no-mirror")
    )


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (200, 800, np.uint16),
        (60000, 60120, np.uint16),
        (-40, 25, np.int16),
        (1e9, 1e9 + 3, np.float64),
        (2e-6, 9e-6, np.float32),
    ],
)
def test_any_range_fills_the_unit_range_whatever_strays_there_are(tmp_path, low, high, dtype):
    look = {"low": low, "high": high, "noise": (high - low) / 30, "dtype": dtype}
    plan, mask = plan_of(write(tmp_path, spots(6, **look))), spot(9)
    image = shown(mask, **look)
    clean = seen(plan, image)
    assert clean[mask].mean() - clean[~mask].mean() > 0.7
    unknown = np.zeros(mask.shape, bool)
    image[0, 0], image[-4:, :4], unknown[-4:, :4] = high + 9 * (high - low), 0, True
    assert np.abs(seen(plan, image, unknown) - clean)[1:-4].max() < 0.02
    assert seen(plan, shown(mask & False, **look)).mean() < 0.3  # noise is not stretched


def test_ct_is_scaled_by_the_training_set(tmp_path):
    def scan(seed, bone):
        mask = np.dstack([np.pad(spot(seed), 12)] * 3)  # clear of the air and the bone
        image = shown(mask, seed, 30, 90, 4, np.int16)
        image[:3], image[-3:] = -1000, bone
        return image, mask

    preparation = plan_of(
        write(tmp_path, [scan(n, 400) for n in range(4)], volume=True)
    ).preparation
    (soft, mask), (metal, _) = scan(9, 400), scan(9, 3000)
    first, second = (
        preparation.stack(image[..., None], (1, 1, 4)).values for image in (soft, metal)
    )
    np.testing.assert_array_equal(first, second)
    assert first[mask].mean() - np.median(first[~mask]) > 0.4


@pytest.mark.parametrize("channels", [2, 9])
def test_every_channel_is_kept_and_the_telling_one_is_shown(tmp_path, channels):
    def stains(seed):
        others = [shown(spot(99 * seed + n + 50), dtype=np.uint16) for n in range(channels - 1)]
        return np.dstack([*others, shown(spot(seed), dtype=np.uint16)]), spot(seed)

    plan = plan_of(write(tmp_path, map(stains, range(6))))
    assert (plan.preparation.planes, plan.preparation.shown[0]) == (channels, channels - 1)
    assert seen(plan, stains(7)[0]).shape[2] == channels
    with pytest.raises(ValueError, match=f"3 channel.*trained on {channels}"):
        seen(plan, np.zeros((8, 8, 3)))


def test_small_objects_are_seen_at_their_own_scale(tmp_path):
    masks = [spot(n, 600, 3) | spot(n + 9, 600, 3) for n in range(3)]
    write(tmp_path, [(shown(mask, n), mask) for n, mask in enumerate(masks)])
    assert plan_of(tmp_path).preparation.tile == 128
    assert plan_of(tmp_path, tile="none").preparation.tile is None
    with pytest.raises(ValueError, match="--size"):
        plan_of(tmp_path, size=100_000)


@pytest.mark.parametrize("sideways", [True, False])
def test_classes_that_differ_by_side_are_not_mirrored(tmp_path, sideways):
    mask = np.uint8(disc((48, 48), 12, 24, 8) + 2 * disc((48, 48), 36, 24, 8))
    mask = mask if sideways else mask.T
    plan = plan_of(write(tmp_path, [(shown(mask, n), mask) for n in range(6)]))
    assert plan.style.mirror != sideways


@pytest.mark.parametrize("tile", ["none", 20])
def test_a_views_label_moves_with_its_image(tmp_path, tile):
    masks = [spot(n, 70)[:50] | disc((50, 70), 30, 20, 8) for n in range(3)]
    plan = plan_of(
        write(tmp_path, [(shown(m, low=0, high=255, noise=0), m) for m in masks]),
        size=32,
        tile=tile,
    )
    sources = [partial(plan.data.read, pair) for pair in plan.data.splits["train"]]
    views = Views(sources, plan.preparation, 1, plan.style._replace(recolour=lambda image: image))
    samples = [views[0] for _ in range(20)]
    assert max((s["image"][:1] - s["target"]).abs().max() for s in samples) < 0.01
    assert min(s["weight"].mean() for s in samples) == 1
    assert len({s["target"].sum().item() for s in samples}) > 10

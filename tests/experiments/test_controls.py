"""The tidied control, the quick scores that tune it, and the statistics that compare with it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from tcrefine import TCSegmenter
from tcrefine.experiments.cases import Case
from tcrefine.experiments.search import along, climb
from tcrefine.experiments.statistics import difference
from tcrefine.experiments.summary import verdict
from tcrefine.experiments.tidying import Tidy, tuned_tidy
from tcrefine.experiments.tuning import tune
from tcrefine.metrics import label_scores
from tests.drawn import disc, flower, hard_logits, image_tensor, soft_logits, three_layers


def blobs(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(30, 41)), 2)
    return np.digitize(noise, [0.05, 0.15, 0.33])


def case_of(logits, truth):
    features = torch.randn(1, 8, 12, 12)
    return Case("a", None, image_tensor(truth), logits, features, truth.astype(int))


@given(st.integers(0, 999), st.sampled_from([None, 3]))
def test_quick_scores_are_the_published_ones(seed, slice_number):
    predicted, labels = blobs(seed), np.roll(blobs(seed), (1, 2), (0, 1))
    labels[:4], labels[labels == 3] = -1, 0
    case = Case("a", slice_number, None, None, None, labels)
    expected = label_scores(predicted, labels, case.tolerance)
    assert case.quick_scores(predicted) == pytest.approx([expected.dice, expected.boundary_f])


def test_each_rule_for_pieces_does_what_it_says():
    shape = (80, 120)
    body, hole, pinhole = disc(shape, 40, 40, 35), disc(shape, 40, 40, 12), disc(shape, 40, 15, 2)
    other, speck = disc(shape, 100, 30, 12), disc(shape, 100, 70, 2)
    mask = body & ~hole & ~pinhole | other | speck
    for share, expected in ((0, mask), (0.02, body & ~hole | other), (1, body)):
        np.testing.assert_array_equal(Tidy(min_piece=share).labels(hard_logits(mask)), expected)


def test_tuning_undoes_a_bias_and_drops_a_speck():
    truth = flower()
    logits = soft_logits(truth, 0) - np.log(4) + 20 * torch.from_numpy(disc(truth.shape, 5, 5, 3))
    tidy = tuned_tidy([case_of(logits, truth)])
    assert tidy.threshold < 0.5
    assert label_scores(tidy.labels(logits), truth * 1).boundary_f == 1


def test_a_misleading_score_is_turned_off_and_does_no_harm():
    segmenter, truth = TCSegmenter(network=three_layers(), feature_layer="3"), flower()
    torch.nn.init.normal_(segmenter.refiner.score.out.weight, std=3)
    tuned = tune(segmenter, [case_of(soft_logits(truth, 0), truth)], learned=True)
    assert (tuned.helps, tuned.options["trust"]) == (False, 0)
    assert tuned.scores["curve"] == pytest.approx(tuned.scores["tidied"], abs=0.005)


def test_the_search_walks_to_the_top_in_either_direction():
    def merit(s):
        return -((s["a"] - 4) ** 2) - (s["b"] + 2) ** 2

    axes = [along(name, range(-5, 6)) for name in "ab"]
    assert climb(merit, {"a": 0, "b": 0}, axes) == ({"a": 4, "b": -2}, 0)


def test_with_one_seed_the_interval_is_students():
    changes = np.random.default_rng(0).normal(0.1, 1, (1, 12))
    found = difference(changes, np.arange(12))
    assert found[2:] == pytest.approx(stats.ttest_1samp(changes[0], 0).confidence_interval())
    # Copies of a slice are no new evidence.
    assert difference(np.tile(changes, 5), np.tile(np.arange(12), 5)) == pytest.approx(found)


def test_the_interval_covers_the_truth_when_seeds_differ():
    draw = np.random.default_rng(0).normal
    runs = (draw(size=(3, 1)) + 3 * draw(size=40) + draw(size=(3, 40)) for _ in range(400))
    found = [difference(changes, np.arange(40)) for changes in runs]
    assert 0.92 < np.mean([d.low < 0 < d.high for d in found]) < 0.99


@pytest.mark.parametrize(
    ("dice", "f", "words"),
    [
        (0, 0.1, "helps"),
        (-0.1, 0, "harm"),
        (0.001, 0, "no clear"),
        (0.1, -0.1, "loses in the other"),
    ],
)
def test_the_verdict_follows_the_intervals(dice, f, words):
    rows = [
        {"method": m, "seed": 0, "name": str(n), "dice": k * (dice + e), "boundary_f": k * (f + e)}
        for k, m in enumerate(["plain_tidied", "curve"])
        for n, e in enumerate([0.02, -0.02] * 5)
    ]
    assert words in verdict(rows)
    crf = [r | {"method": "plain_crf", "boundary_f": 0.5} for r in rows if r["method"] == "curve"]
    assert verdict(rows + crf).endswith("but DenseCRF is clearly better in boundary F.")

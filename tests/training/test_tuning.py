"""The finishes without a curve, the search, and `tune`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import tcrefine
from tcrefine import TCSegmenter
from tcrefine.cli import main
from tcrefine.data.inventory import take_inventory
from tcrefine.evaluation import UNPROCESSED, Case, tuning_cases
from tcrefine.inference.maps import View, maps_of
from tcrefine.metrics import dice, label_scores
from tcrefine.training.search import CoordinateSearch, along
from tcrefine.training.tuning import mildest, tuned, tuned_postprocessing, tuned_watershed
from tests.data.files import spot, write
from tests.drawn import disc, flower, hard_logits, image_tensor, soft_logits, three_layers
from tests.inference.test_predicting import reader, soft


@pytest.fixture
def model():
    return TCSegmenter(network=three_layers(), feature_layer="3")


def case_of(model, logits, truth):
    (maps,) = maps_of(model.pipeline, [View(image_tensor(truth), logits)], model.pipeline.options())
    return Case("a", None, model.pipeline, maps, truth.astype(int))


def thrice(case):
    """Subjects that agree, so that every gain is clear."""
    return [replace(case, subject=n) for n in range(3)]


def with_terms(case, terms):
    return replace(case, maps=replace(case.maps, costs=case.maps.costs._replace(terms=terms)))


def test_each_rule_for_areas_does_what_it_says(model):
    shape = (80, 120)
    body, hole, pinhole = disc(shape, 40, 40, 35), disc(shape, 40, 40, 12), disc(shape, 40, 15, 2)
    other, speck = disc(shape, 100, 30, 12), disc(shape, 100, 70, 2)
    mask = body & ~hole & ~pinhole | other | speck
    case = case_of(model, hard_logits(mask), mask)
    for share, expected in ((0, mask), (0.02, body & ~hole | other), (1, body)):
        np.testing.assert_array_equal(case.post_processed(min_piece=share), expected)


@pytest.mark.parametrize("odds", [4, 1 / 60])
def test_tuning_undoes_a_bias_and_drops_a_speck(model, odds):
    truth = flower()
    speck = 20 * torch.from_numpy(disc(truth.shape, 5, 5, 3))
    case = case_of(model, soft_logits(truth, 0) - np.log(odds) + speck, truth)
    options = tuned_postprocessing(thrice(case), UNPROCESSED)
    assert (options["threshold"] < 0.5) == (odds > 1)
    assert label_scores(case.post_processed(**options), truth * 1).boundary_f == 1


def test_the_watershed_finds_the_scores_ridge_and_the_model_keeps_up_with_it(model):
    truth, start = disc((96, 96), 48, 48, 30), disc((96, 96), 53, 45, 26)
    radius = np.hypot(*(np.indices((96, 96)) - 48))
    terms = torch.zeros(1, 5, 96, 96)
    terms[0, 0] = torch.from_numpy(np.abs(radius - 30).clip(max=6) / 2)
    case = with_terms(case_of(model, soft_logits(start, 0), truth), terms)
    flooded = case.post_processed(**tuned_watershed(thrice(case), UNPROCESSED))
    assert case.main_scores(flooded)["boundary_f"] == 1
    scores = tuned(thrice(case), search=True).scores
    assert scores["tidied"][1] < 0.6
    assert sum(scores["curve"]) > sum(scores["watershed"]) - 0.005


@pytest.mark.parametrize("seed", range(3))
def test_themildest_curve_on_a_finer_grid_closes_the_very_flood_that_was_scored(model, seed):
    truth = disc((64, 96), 48, 32, 22)
    case, draw = case_of(model, soft_logits(truth, 0), truth), torch.Generator().manual_seed(seed)
    terms = torch.randn(1, 5, 64, 96, generator=draw)  # ridges that any resampling would reorder
    case = with_terms(case, terms)
    flooded = {"flood": 0.1, "flood_blur": 0.016}
    closed = case.with_curves(**mildest(flooded, 64, tiles=False))
    assert label_scores(closed, case.post_processed(**flooded)).hd95 <= 1


def test_a_misleading_score_is_turned_off_and_does_no_harm(model):
    torch.nn.init.normal_(model.refiner.score.out.weight, std=3)
    found = tuned(thrice(case_of(model, soft_logits(flower(), 0), flower())), search=True)
    assert (found.helps, found.options["trust"], found.options["flood"]) == (False, 0, 0)
    assert found.scores["curve"] == pytest.approx(found.scores["tidied"], abs=0.005)


def test_the_search_walks_to_the_top_and_gives_up_clear_losers_early():
    calls = []

    def merit(s, case):
        calls.append((s["a"], s["b"], case))
        return -((s["a"] - 4) ** 2) - (s["b"] + 2) ** 2

    axes = [along(name, range(-5, 6)) for name in "ab"]
    assert CoordinateSearch(merit, 40).climb({"a": 0, "b": 0}, axes) == {"a": 4, "b": -2}
    assert len(calls) == len(set(calls))
    assert sum(call[0] == 5 for call in calls) == 12


def test_the_search_keeps_its_start_unless_a_gain_is_clear_over_subjects():
    def chosen(gains, subjects):
        search = CoordinateSearch(lambda s, n: s["a"] * gains[n], len(gains), subjects)
        return search.climb({"a": 0}, [along("a", (0, 1))])["a"]

    steady, erratic = [0.02, 0.03, 0.025, 0.02] * 2, [0.5, -0.1, 0, 0.05] * 2
    assert chosen(steady, range(8)) == 1
    assert chosen(erratic, range(8)) == chosen(steady, [0, 1] * 4) == 0


def biased_folder(root):
    """The labels are the pixels above 0.2, and the network's those above 0.5."""
    images = [soft(spot(n, 64, 14), 4) for n in range(3)]
    return write(root, [(image, image > 0.2) for image in images]), images[0]


def test_tune_sets_the_options_of_your_own_model(tmp_path):
    model, (root, image) = reader(), biased_folder(tmp_path)
    before = label_scores(model.predict(image).mask, image > 0.2).dice
    options, scores = tcrefine.tune(model, root)
    assert options["threshold"] == model.refiner.options.threshold < 0.1
    assert scores["network"][0] == pytest.approx(before, abs=0.02)
    assert tcrefine.tune(model, root).options == options
    assert before < 0.85 < 0.97 < label_scores(model.predict(image).mask, image > 0.2).dice


def test_the_command_tunes_a_copy_and_overwrites_nothing(folder, capsys):
    """This copy of `photo` finds nothing, until its threshold is tuned."""
    root, model = folder(3), TCSegmenter.load("photo", threshold=1 - 1e-6, evidence=1.0)
    model.save(source := Path("strict.safetensors"))
    before, line = (
        source.read_bytes(),
        f"tune {root} --checkpoint {source} -o tuned.safetensors --groups none",
    )
    assert main(line.split()) == 0
    copy, image = TCSegmenter.load("tuned.safetensors"), root / "images/case0.png"
    truth = np.array(Image.open(root / "masks/case0_mask.png")) > 0
    assert (
        dice(model.predict(image).mask, truth) < 0.3 < 0.6 < dice(copy.predict(image).mask, truth)
    )
    assert f"threshold={copy.refiner.options.threshold}," in capsys.readouterr().out
    Path("tuned.safetensors").write_text("mine")
    assert main(line.split()) == 2
    assert (source.read_bytes(), Path("tuned.safetensors").read_text()) == (before, "mine")


def test_tuning_holds_no_more_cases_than_its_memory_allows(tmp_path, monkeypatch):
    data = take_inventory(biased_folder(tmp_path)[0])
    assert len(tuning_cases(data, dict.fromkeys(data.facts, reader().pipeline))) == 3
    monkeypatch.setattr("tcrefine.evaluation._MOST_BYTES", 1000)
    assert len(tuning_cases(data, dict.fromkeys(data.facts, reader().pipeline))) == 1

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from tcrefine import TCSegmenter, ablate
from tcrefine.cli import main
from tcrefine.experiments.crf import has_crf
from tcrefine.training import SegmenterModule
from tests.drawn import three_layers

ROWS = ["plain", "plain_tidied", *["plain_crf"] * has_crf(), "logits_tidied", "curve"]


def read(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_the_command_reports_and_file_names_stay_text(folder, small_start):
    folder(names=[f"=<script>&{n}" for n in range(6)])
    line = (
        f"ablate data -o run --steps 2 --seeds 1 --from {small_start} --without tangent curvature"
    )
    assert main(line.split()) == 0
    summary, scores = read("run/summary.csv"), read("run/scores.csv")
    assert [row["method"] for row in summary] == [*ROWS, "without_tangent", "without_curvature"]
    for row in summary:
        own = [float(r["dice"]) for r in scores if r["method"] == row["method"]]
        assert float(row["dice"]) == pytest.approx(np.mean(own), abs=1e-5)
    assert all(row["name"].startswith("'=") for row in scores)
    page = Path("run/report.html").read_text("utf-8")
    assert re.search("<body>\n<h1>The curve", page)
    assert "=&lt;script&gt;&amp;" in page
    assert "<script" not in page
    assert re.findall('(?:src|href)="(.{11})', page) == ["data:image/"] * 4


def test_your_own_network_gets_equal_budgets_and_more_seeds_resume(folder, monkeypatch):
    step, seen = SegmenterModule.training_step, {"network": [], "curve": []}

    def watched(self, batch, index):
        seen[self.objective].append(batch["image"].sum().item())
        return step(self, batch, index)

    monkeypatch.setattr(SegmenterModule, "training_step", watched)
    network = three_layers()
    before, mine = network[0].weight.clone(), TCSegmenter(network=network, feature_layer="3")
    first = ablate(folder(), "run", segmenter=mine, steps=3, size=32, seeds=1)
    both = ablate("data", "run", segmenter=mine, steps=3, size=32, seeds=2)
    assert seen["network"] == seen["curve"]
    assert len(seen["curve"]) == len(set(seen["curve"])) == 6
    assert [row for row in both.scores if row["seed"] == 0] == first.scores
    assert torch.equal(network[0].weight, before)


def test_a_frozen_network_is_compared_with_itself(folder):
    mine = TCSegmenter(network=three_layers().requires_grad_(False), feature_layer="3")
    result = ablate(folder(), "run", segmenter=mine, steps=2, size=32, seeds=1, without=["margin"])
    dice = {row["method"]: row["dice"] for row in result.summary}
    assert list(dice) == [*ROWS, "without_margin"]
    assert dice["plain_tidied"] == dice["logits_tidied"]

import csv
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import torch

from tcrefine import TCSegmenter, ablate
from tcrefine.ablation.crf import Crf, has_crf
from tcrefine.cli import main
from tcrefine.training import SegmenterModule
from tests.data.files import cells, write
from tests.drawn import disc, three_layers
from tests.inference.test_predicting import reader, soft

ROWS = [
    "plain",
    "plain_tidied",
    *["plain_crf"] * has_crf(),
    "matched_tidied",
    "logits_tidied",
    "watershed",
    "curve",
]


def read(path):
    with Path(path).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_the_command_reports_and_file_names_stay_text(folder, small_start, capsys):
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
    said = capsys.readouterr().out.splitlines()[-2]
    assert re.search("<h1>(.*)</h1>\n<p>(.*)</p>", unescape(page)).expand(r"\1 \2") == said
    for row in summary:
        cells = f"<td>{float(row['dice']):.3f}</td><td>{float(row['boundary_f']):.3f}</td>"
        assert re.search(f'<tr class="{row["method"]}"><td>[^<]*</td>{cells}', page)
    assert "=&lt;script&gt;&amp;" in page
    assert "<script" not in page
    assert re.findall('(?:src|href)="(.{11})', page) == ["data:image/"] * 4


def test_your_own_network_gets_equal_budgets_and_more_seeds_resume(folder, monkeypatch):
    step, seen = SegmenterModule.training_step, {"network": [], "matched": [], "curve": []}

    def watched(self, batch, index):
        seen[self.objective].append(batch["image"].sum().item())
        return step(self, batch, index)

    monkeypatch.setattr(SegmenterModule, "training_step", watched)
    network = three_layers()
    before, mine = network[0].weight.clone(), TCSegmenter(network=network, feature_layer="3")
    first = ablate(folder(), "run", segmenter=mine, steps=3, size=32, seeds=1)
    torch.manual_seed(9)  # another process builds another untrained refiner
    mine = TCSegmenter(network=network, feature_layer="3")
    both = ablate("data", "run", segmenter=mine, steps=3, size=32, seeds=2)
    assert seen["network"] == seen["matched"] == seen["curve"]
    assert len(seen["curve"]) == len(set(seen["curve"])) == 2 * (3 * 2 + 3)  # with the folds
    assert [row for row in both.scores if row["seed"] == 0] == first.scores
    assert torch.equal(network[0].weight, before)


def test_a_frozen_network_is_compared_with_itself(folder):
    mine = TCSegmenter(network=three_layers().requires_grad_(False), feature_layer="3")
    result = ablate(folder(), "run", segmenter=mine, steps=2, size=32, seeds=1)
    dice = {row["method"]: row["dice"] for row in result.summary}
    assert list(dice) == ROWS
    assert dice["plain_tidied"] == dice["logits_tidied"]


def test_a_frozen_network_keeps_its_scale_and_changed_labels_are_not_scored_from_the_cache(
    tmp_path,
):
    rings = [disc((150, 150), 70 + n, 75, 50) & ~disc((150, 150), 70 + n, 75, 48) for n in range(5)]
    root = write(tmp_path / "data", [(np.float32(ring), ring) for ring in rings])
    mine = TCSegmenter(network=reader().backbone, feature_layer="read")
    result = ablate(root, tmp_path / "run", segmenter=mine, steps=1, seeds=1)
    assert (result.summary[0]["dice"], result.summary[0]["right_topology"]) == (1, 1)
    assert not result.verdict.startswith("The curve helps")
    write(root, [(np.float32(ring), soft(ring) > 0.1) for ring in rings])
    with pytest.raises(FileExistsError, match="contents"):
        ablate(root, tmp_path / "run", segmenter=mine, steps=1, seeds=1)


def test_instances_are_compared_by_their_ap(tmp_path, small_start):
    root = write(tmp_path / "data", map(cells, range(4)))
    result = ablate(root, tmp_path / "run", segmenter=small_start, steps=2, seeds=1, instances=True)
    assert [row["method"] for row in result.summary] == [r for r in ROWS if r != "plain_crf"]
    for row in result.scores:
        assert row["matches"] + row["misses"] == 2
        assert row["ap50"] == row["matches"] / (2 + row["false_finds"])
    assert "AP at 0.5" in result.verdict
    assert "<th>AP at 0.5</th>" in (tmp_path / "run/report.html").read_text("utf-8")


def test_each_seed_tunes_its_own_dense_crf_and_a_retrained_model_is_scored_anew(
    folder, small_start, monkeypatch
):
    found, used = iter([Crf(1), Crf(2), Crf(7)]), []
    monkeypatch.setattr("tcrefine.ablation.arms.has_crf", lambda: True)
    monkeypatch.setattr("tcrefine.ablation.ablation.tuned_crf", lambda *_: next(found))
    monkeypatch.setattr(
        "tcrefine.ablation.arms.crf_labels",
        lambda postprocessing, crf, case: (
            used.append(crf.temperature) or np.zeros_like(case.labels)
        ),
    )
    ablate(folder(), "run", segmenter=small_start, steps=1, seeds=2)
    assert set(used) == {1, 2}
    Path("run/seed-1/plain/model.safetensors").unlink()
    ablate("data", "run", segmenter=small_start, steps=1, seeds=2)
    assert set(used) == {1, 2, 7}

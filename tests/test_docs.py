import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

from tcrefine import TCSegmenter
from tcrefine.cli.parser import build_parser
from tests.drawn import flower, image_tensor

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("checkpoints/*.md")])
# The area of the coin at (348, 186), by a threshold.
COIN = ndimage.binary_fill_holes(data.coins()[150:222, 312:384] > 90).sum()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def readme(contour, Outliner, smp, **_):
    module = Outliner(smp.Unet("tu-test_resnet", encoder_weights=None))
    target = torch.from_numpy(flower(128)).float().expand(2, 1, -1, -1)
    module.training_step([image_tensor(flower(128)).expand(2, -1, -1, -1), target]).backward()
    assert next(module.model.backbone.parameters()).grad.any()
    assert contour.status == "ok"
    assert contour.area == pytest.approx(COIN, rel=0.08)


def refining(result, **_):
    assert [c.area for c in result.contours] == pytest.approx([COIN], rel=0.08)


def inference(coin, centre_line, energy, cost, **_):
    assert coin.sum() == pytest.approx(COIN, rel=0.08)
    assert np.abs(centre_line[:, 1] - 150 - 40 * np.sin(centre_line[:, 0] / 40)).max() < 2
    assert energy.item() == pytest.approx(60, rel=0.02)
    assert cost.grad.any()


def api(model, mask, areas, **_):
    assert len(areas) == 2
    assert (mask != model.predict(data.coins()).mask).mean() < 0.002


def training(own, model, images, **_):
    assert own.refiner.score.out.weight.any()  # it starts at zero
    torch.testing.assert_close(model(images).network_logits, own.network(images))
    assert torch.any(TCSegmenter.load("shapes.safetensors").refiner.score.out.weight)


# What each page's examples must have made.
CHECKS = {
    "README.md": readme,
    "api.md": api,
    "inference.md": inference,
    "refining.md": refining,
    "training.md": training,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name
)
def test_every_python_example_gives_what_its_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in blocks(page, "python"):
        exec(compile(example, page.name, "exec"), names)
    CHECKS[page.name](**names)


def test_every_command_is_one_that_the_parser_takes():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("tcrefine")
    ]
    assert {build_parser().parse_args(words).command for words in commands} == {
        "ablate", "evaluate", "export", "follow", "measure", "refine",
        "segment", "suggest", "trace", "train", "tune",
    }  # fmt: skip


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_to_its_heading():
    links = [
        (page, (page.parent / file) if file else page, anchor)
        for page in PAGES
        for file, anchor in re.findall(
            r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        )
    ]
    assert len(links) > 50
    broken = [
        (page.name, target.name, anchor)
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []

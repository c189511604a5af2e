from collections import Counter
from pathlib import Path

import torch

from tcrefine import TCSegmenter, ablate
from tcrefine.cli import main
from tcrefine.training import SegmenterModule
from tests.data.files import spots, write


def test_arms_take_their_common_steps_once_and_end_as_runs_of_their_own(
    tmp_path, monkeypatch, tiny_encoders
):
    monkeypatch.chdir(tmp_path)
    pairs = [*spots(6)]
    for split, own in (("train", pairs[:4]), ("val", pairs[4:5]), ("test", pairs[5:])):
        write(f"data/{split}", own)
    step, taken = SegmenterModule.training_step, Counter()

    def watched(self, *batch):
        taken[self.global_step] += 1
        return step(self, *batch)

    monkeypatch.setattr(SegmenterModule, "training_step", watched)
    monkeypatch.setattr("tcrefine.data.plan._VIEWS", lambda _: 4)
    monkeypatch.setattr("tcrefine.ablation.arms.has_crf", lambda: False)
    encoder = tiny_encoders[1]
    ablate("data", "study", encoder=str(encoder), steps=8, size=32, seeds=1, without=["dice"])
    assert [taken[n] for n in range(8)] == [1] * 5 + [4] * 3
    assert not [*Path("study").rglob("*.fork")]
    for arm, objective in (("plain", "network"), ("matched", "matched")):
        line = f"train data -o {arm} --encoder {encoder} --steps 8 --size 32 --objective"
        assert main([*line.split(), objective]) == 0
        forked, whole = (
            TCSegmenter.load(f"{folder}/model.safetensors")
            for folder in (f"study/seed-0/{arm}", arm)
        )
        image = torch.rand(1, 3, 32, 32)
        torch.testing.assert_close(forked(image).logits, whole(image).logits, atol=5e-3, rtol=0)
        assert forked.refiner.score.out.weight.any() == (arm == "matched")

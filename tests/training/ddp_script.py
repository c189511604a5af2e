"""Two gloo processes train, validate and predict. Rank 1 has only empty masks to train on."""

import json
import sys
from pathlib import Path

import lightning as L
import torch
from torch.utils.data import DataLoader

from tcrefine import TCGeodesicRefiner, TCSegmenter
from tcrefine.training import SegmenterModule
from tcrefine.training.head.samples import Shapes


class Uneven(SegmenterModule):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        if self.trainer.training:
            batch["target"] *= self.global_rank == 0
            batch["rough"] = 16 * batch["target"] - 8
        return batch


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    L.seed_everything(0)
    segmenter = TCSegmenter(size=32, decoder_channels=8, refiner=TCGeodesicRefiner.load("photo"))
    module, shapes = Uneven(segmenter, rough_share=1), DataLoader(Shapes(range(5), 48))
    settings = {
        "accelerator": "cpu",
        "default_root_dir": folder,
        "logger": False,
        "enable_checkpointing": False,
    }
    trainer = L.Trainer(devices=2, strategy="ddp", max_steps=3, limit_val_batches=0, **settings)
    trainer.fit(module, shapes)
    trainer.limit_val_batches = 1.0
    (scores,) = trainer.validate(module, shapes)
    predictions = trainer.predict(module, shapes)
    with torch.no_grad():
        total = sum(p.double().sum() for p in module.parameters()).item()
    report = {"scores": scores, "predicted": len(predictions), "weights": total}
    (folder / f"{trainer.global_rank}.json").write_text(json.dumps(report))
    if trainer.is_global_zero:
        torch.save(segmenter.state_dict(), folder / "weights.pt")

"""A LightningCLI that resumes by itself and ends with a checkpoint that tcrefine loads."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from tcrefine.training.data import SegmentationData
from tcrefine.training.fitting import fit, resumable
from tcrefine.training.folders import MODEL, check_whole, locked
from tcrefine.training.module import SegmenterModule


class _Snapshots(L.Callback):
    def __init__(self, steps: Sequence[int]) -> None:
        self.steps = steps

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step in self.steps and trainer.is_global_zero:
            path = Path(trainer.default_root_dir, f"step-{trainer.global_step}.safetensors")
            module.segmenter.save(path, overwrite=True)


class TrainingCLI(LightningCLI):
    """Reads `--config FILE` and overrides. All output goes to `trainer.default_root_dir`."""

    def __init__(self, arguments: list[str] | None = None) -> None:
        super().__init__(
            SegmenterModule,
            SegmentationData,
            args=arguments,
            run=False,
            save_config_kwargs={"overwrite": True},  # a resumed run finds its own
            auto_configure_optimizers=False,
            trainer_defaults={
                "default_root_dir": "runs/default",
                "num_sanity_val_steps": 0,
                "log_every_n_steps": 10,
            },
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--snapshots", type=list[int], default=[], help="Steps whose weights are kept."
        )
        parser.add_argument(
            "--checkpoint_every", type=int, default=50, help="Steps between resume points."
        )

    def instantiate_trainer(self, **kwargs: Any) -> L.Trainer:
        given = self.config_init["trainer"]
        settings = resumable(vars(given), self.config["checkpoint_every"])
        given["callbacks"] = [*settings["callbacks"], _Snapshots(self.config["snapshots"])]
        return super().instantiate_trainer(
            **kwargs | {key: settings[key] for key in ("plugins", "logger")}
        )

    def fit(self) -> None:
        """Train, going on from `last.ckpt` if there is one, then validate and save."""
        folder = Path(self.trainer.default_root_dir)
        result, first = folder / MODEL, self.trainer.is_global_zero
        with locked(folder) if first else nullcontext():
            if result.exists():
                check_whole(result)
                print(f"{result} exists. To train again, set another trainer.default_root_dir.")
                return
            fit(self.trainer, self.model, self.datamodule)
            if first and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
                self.model.segmenter.save(result)
                print(f"Saved {result}")
        self.trainer.validate(self.model, datamodule=self.datamodule)

"""A LightningCLI that resumes by itself and ends with a checkpoint that tcrefine loads."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from tcrefine.training.data import SegmentationData
from tcrefine.training.module import SegmenterModule
from tcrefine.training.saving import listed, with_whole_files

RESULT = "model.safetensors"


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
        settings = self.config_init["trainer"]
        folder = settings["default_root_dir"]
        latest = ModelCheckpoint(
            folder,
            "last",
            every_n_train_steps=self.config["checkpoint_every"],
            enable_version_counter=False,
        )
        settings["callbacks"] = [
            *listed(settings["callbacks"]),
            latest,
            _Snapshots(self.config["snapshots"]),
        ]
        kwargs["plugins"] = with_whole_files(settings["plugins"])
        if settings["logger"] is None:
            kwargs["logger"] = CSVLogger(folder, "logs", flush_logs_every_n_steps=10)
        return super().instantiate_trainer(**kwargs)

    def fit(self) -> None:
        """Train, going on from `last.ckpt` if there is one, then validate and save."""
        folder = Path(self.trainer.default_root_dir)
        result, last = folder / RESULT, folder / "last.ckpt"
        if result.exists():
            print(f"{result} exists. To train again, set another trainer.default_root_dir.")
            return
        resume = last if last.exists() else None
        self.trainer.fit(
            self.model, datamodule=self.datamodule, ckpt_path=resume, weights_only=True
        )
        if self.trainer.is_global_zero:
            self.model.segmenter.save(result)
            print(f"Saved {result}")
        self.trainer.validate(self.model, datamodule=self.datamodule)

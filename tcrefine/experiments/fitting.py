"""One Lightning fit, which goes on where it was stopped."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader
from tqdm import tqdm

from tcrefine.experiments.plan import Plan
from tcrefine.experiments.samples import training_samples
from tcrefine.layer.segmenter import TCSegmenter
from tcrefine.training.datasets import Sample
from tcrefine.training.draws import stream
from tcrefine.training.module import SegmenterModule
from tcrefine.training.saving import listed, with_whole_files

RESUME_POINT = "last.ckpt"
_RESUME_EVERY = 50  # steps
_CLIP = 2.0


def trainer_settings(flags: Sequence[str]) -> dict[str, Any]:
    """Arguments for the Trainer, from flags such as `--trainer.devices 2`."""
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(L.Trainer, "trainer")
    try:
        parsed = parser.instantiate(parser.parse_args(list(flags), defaults=False))
    except ArgumentError as error:
        raise ValueError(f"Lightning's Trainer takes no such setting. {error}") from None
    return dict(vars(parsed["trainer"])) if "trainer" in parsed else {}


class _Progress(ProgressBar):
    """One bar for the whole run, with the time left. In a log file it moves twice a minute."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self.title, self.enabled = title, True

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        total, done = trainer.estimated_stepping_batches, trainer.global_step
        self._bar = tqdm(
            desc=self.title, total=total, initial=done, unit="step", smoothing=0.02,
            disable=not self.enabled,
        )  # fmt: skip
        if self.enabled and not self._bar.fp.isatty():
            self._bar.mininterval = self._bar.maxinterval = 30

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self._bar.set_postfix(loss=f"{float(outputs['loss']):.3f}", refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self._bar.close()


class _Data(L.LightningDataModule):
    def __init__(self, plan: Plan, segmenter: TCSegmenter) -> None:
        super().__init__()
        self.plan, self.network = plan, segmenter.config

    def train_dataloader(self) -> DataLoader[Sample]:
        config = self.network
        samples = training_samples(self.plan, config.classes, three_planes=config.three_planes)
        assert self.trainer is not None
        workers = 0 if self.plan.accelerator == "cpu" else 2
        return stream(samples, len(samples), self.plan.batch_size, self.trainer, workers)


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice concerns choices that the plan has made on purpose."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def fit(
    segmenter: TCSegmenter,
    plan: Plan,
    folder: Path,
    training: Mapping[str, Any],
    settings: Mapping[str, Any],
    title: str,
) -> bool:
    """Train in place. `training` goes to the module, and `settings` to the Trainer.

    Returns whether this is the first process, which alone should go on.
    """
    if training["objective"] == "network" and not any(
        p.requires_grad for p in segmenter.backbone.parameters()
    ):
        return True
    module = SegmenterModule(segmenter, gradient_clip=_CLIP, **{**plan.rates, **training})
    settings = {
        "accelerator": plan.accelerator,
        "devices": "auto" if "strategy" in settings else 1,
        "precision": plan.precision,
        "max_steps": -1 if "max_epochs" in settings else plan.steps,
        "default_root_dir": folder,
        "logger": CSVLogger(folder, "logs"),
        "log_every_n_steps": 10,
        "enable_model_summary": False,
        **settings,
        "limit_val_batches": 0,
    }
    callbacks, plugins = (
        listed(settings.get("callbacks")),
        with_whole_files(settings.get("plugins")),
    )
    if settings.get("enable_checkpointing", True):
        every = min(_RESUME_EVERY, max(plan.steps // 5, 1))
        callbacks.append(
            ModelCheckpoint(folder, "last", every_n_train_steps=every, enable_version_counter=False)
        )
    if settings.get("enable_progress_bar", True) and not any(
        isinstance(callback, ProgressBar) for callback in callbacks
    ):
        callbacks.append(_Progress(title))
    last = folder / RESUME_POINT
    with _quiet():
        trainer = L.Trainer(**{**settings, "callbacks": callbacks, "plugins": plugins})
        resume = last if last.exists() else None
        try:
            trainer.fit(
                module, datamodule=_Data(plan, segmenter), ckpt_path=resume, weights_only=True
            )
        except SystemExit as stop:  # Lightning would end in silence, and on SIGTERM with status 0
            if trainer.received_sigterm or isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    return trainer.is_global_zero

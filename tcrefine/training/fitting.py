"""The one `fit`, which goes on where it was stopped."""

import logging
import pickle
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import torch
from jsonargparse import ArgumentError
from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import CSVLogger

from tcrefine._files import clear_partials
from tcrefine.training.encoded import progress_bar
from tcrefine.training.saving import listed, with_whole_files

RESUME_POINT = "last.ckpt"


def trainer_settings(flags: Sequence[str]) -> dict[str, Any]:
    """Arguments for the Trainer, from flags such as `--trainer.devices 2`."""
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(L.Trainer, "trainer")
    try:
        parsed = parser.instantiate(parser.parse_args(list(flags), defaults=False))
    except ArgumentError as error:
        raise ValueError(f"Lightning's Trainer takes no such setting. {error}") from None
    return dict(vars(parsed["trainer"])) if "trainer" in parsed else {}


def is_single(settings: Mapping[str, Any]) -> bool:
    """Whether these settings ask for one process, whatever job it may be a task of."""
    return (
        str(settings.get("devices")) == "1"
        and settings.get("num_nodes", 1) == 1
        and settings.get("strategy", "auto") == "auto"
    )


class Progress(ProgressBar):
    """One bar for the whole run."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self.title, self.enabled = title, True

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def on_train_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        total = int(trainer.estimated_stepping_batches)
        self._bar = progress_bar(self.title, total, "step", trainer.global_step, shown=self.enabled)

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self._bar.set_postfix(loss=f"{float(outputs['loss']):.3f}", refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self._bar.close()


@contextmanager
def quiet() -> Iterator[None]:
    """Lightning's advice concerns choices that a plan has made on purpose."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    except MisconfigurationException as error:
        raise ValueError(f"Lightning's Trainer refuses these settings. {error}") from None
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def resumable(settings: Mapping[str, Any], every: int) -> dict[str, Any]:
    """The Trainer's settings, with logs and a resume point `every` so many steps in its folder."""
    folder, callbacks = settings["default_root_dir"], listed(settings.get("callbacks"))
    plugins, logger = with_whole_files(settings.get("plugins")), settings.get("logger")
    if settings.get("enable_checkpointing") is not False:
        callbacks.append(
            ModelCheckpoint(folder, "last", every_n_train_steps=every, enable_version_counter=False)
        )
    if is_single(settings) and not any(
        isinstance(plugin, ClusterEnvironment) for plugin in plugins
    ):
        plugins.append(LightningEnvironment())  # SLURM's would expect a process for each task
    logger = CSVLogger(folder, "logs", flush_logs_every_n_steps=10) if logger is None else logger
    return {**settings, "callbacks": callbacks, "plugins": plugins, "logger": logger}


def _resume_point(folder: Path) -> Path | None:
    if not (path := folder / RESUME_POINT).exists():
        return None
    try:
        torch.load(path, "cpu", weights_only=True, mmap=True)
    except (EOFError, OSError, RuntimeError, pickle.UnpicklingError):
        raise ValueError(
            f"The resume point {path} is cut off or damaged. Delete it to train from the start."
        ) from None
    return path


def fit(trainer: L.Trainer, module: L.LightningModule, data: L.LightningDataModule) -> None:
    """Train, going on from the resume point in the trainer's folder if there is one."""
    folder = Path(trainer.default_root_dir)
    clear_partials(folder)
    resume = None if trainer.fast_dev_run else _resume_point(folder)  # type: ignore[attr-defined]
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except SystemExit as stop:  # Lightning would end in silence, and on SIGTERM with status 0
        if trainer.received_sigterm or isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise

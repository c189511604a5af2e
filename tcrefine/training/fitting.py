"""The one `fit`, which goes on where it was stopped."""

import logging
import pickle
import sys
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
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from tqdm import tqdm

from tcrefine._files import atomic
from tcrefine.networks.devices import choose_device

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
    devices = settings.get("devices")
    return (
        str(len(devices) if isinstance(devices, list) else devices) == "1"
        and settings.get("num_nodes", 1) == 1
        and settings.get("strategy", "auto") == "auto"
    )


def on_device(settings: Mapping[str, Any], name: str | None) -> tuple[dict[str, Any], torch.device]:
    """The Trainer's settings for the device of that `name`, or the device that they name."""
    if name and (twice := {"accelerator", "devices"} & {*settings}):
        raise ValueError(f"--device and --trainer.{min(twice)} both choose a device. Give one.")
    accelerator, devices = settings.get("accelerator", "auto"), settings.get("devices")
    if isinstance(accelerator, str) and accelerator not in ("auto", "gpu"):
        name = f"{accelerator}:{devices[0]}" if isinstance(devices, list) else accelerator
    device = choose_device(name)
    if device.type == "cuda":  # emulated bfloat16 is several times slower than float32
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        cpu = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        native = device.type == "cpu" and cpu
    chosen = {
        "devices": [device.index] if device.index else "auto" if "strategy" in settings else 1,
        "precision": "bf16-mixed" if native else "32-true",
        **settings,
        "accelerator": device.type if accelerator == "auto" else accelerator,
    }
    return chosen, device


def progress_bar(title: str, total: int, unit: str, *, shown: bool = True) -> "tqdm[Any]":
    """In a log file it moves twice a minute."""
    interval = 0.1 if sys.stderr.isatty() else 30
    return tqdm(
        desc=title, total=total, unit=unit, smoothing=0.02, mininterval=interval, disable=not shown
    )


class Progress(TQDMProgressBar):
    """Lightning's bar under a title, for a run of one long epoch."""

    def __init__(self, title: str, steps: int) -> None:
        super().__init__(refresh_rate=1 if sys.stderr.isatty() else max(steps // 20, 1))
        self.title, self.steps = title, steps

    def init_train_tqdm(self) -> Any:
        return progress_bar(self.title, self.steps, "step", shown=self.is_enabled)

    def on_train_epoch_start(self, *_: Any) -> None:
        pass  # it would name the epoch


def listed(given: Any) -> list[Any]:
    """The Trainer takes one callback or plugin, several, or None."""
    return [*given] if isinstance(given, list | tuple) else [] if given is None else [given]


class _WholeFiles(TorchCheckpointIO):
    """Lightning's own writes to the temporary folder, and then may copy across file systems."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        with atomic(Path(path), overwrite=True) as partial:
            torch.save(checkpoint, partial)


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
    plugins, logger = listed(settings.get("plugins")), settings.get("logger")
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(_WholeFiles())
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
    resume = None if trainer.fast_dev_run else _resume_point(folder)  # type: ignore[attr-defined]
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except SystemExit as stop:  # Lightning would end in silence, and on SIGTERM with status 0
        if trainer.received_sigterm or isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise

"""Runs that begin alike take those steps once: a later one resumes from the first one's state."""

import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning as L

from tcrefine._files import atomic

_ENDING = ".fork"


class Forks(L.Callback):
    """Keeps, under the name `stem`, the state before the score starts to train."""

    def __init__(self, stem: Path, recipe: Mapping[str, Any], steps: int) -> None:
        self.path, self.step = stem.with_suffix(_ENDING), math.floor(recipe["score_from"] * steps)

    def start(self, resume_point: Path) -> None:
        """Give a new run the state that it shares with an earlier one."""
        if self.path.exists() and not resume_point.exists():
            with atomic(resume_point, overwrite=False) as partial:
                shutil.copyfile(self.path, partial)

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if trainer.global_step == self.step and not self.path.exists():
            trainer.save_checkpoint(self.path)


def clear_forks(folder: Path) -> None:
    for path in folder.glob(f"*{_ENDING}"):
        path.unlink()

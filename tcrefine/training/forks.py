"""Runs that begin alike take those steps once: a later one resumes from the first one's state."""

import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning as L

from tcrefine._files import atomic
from tcrefine.training.folders import short_hash

_ENDING = ".fork"


class Forks(L.Callback):
    """Keeps, in `folder`, the state before the score trains and that before its curves do."""

    def __init__(self, folder: Path, recipe: Mapping[str, Any], steps: int) -> None:
        scored = short_hash(sorted(item for item in recipe.items() if item[0] != "dice_weight"))
        stages = {"network": recipe["score_from"], scored: recipe["curves_from"]}
        self.paths = {
            math.floor(share * steps): folder / f"{name}{_ENDING}" for name, share in stages.items()
        }

    def start(self, resume_point: Path) -> None:
        """Give a new run the latest state that it shares with an earlier one."""
        kept = [path for path in self.paths.values() if path.exists()]
        if kept and not resume_point.exists():
            with atomic(resume_point, overwrite=False) as partial:
                shutil.copyfile(kept[-1], partial)

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any) -> None:
        if (path := self.paths.get(trainer.global_step)) and not path.exists():
            trainer.save_checkpoint(path)


def clear_forks(folder: Path) -> None:
    for path in folder.glob(f"*{_ENDING}"):
        path.unlink()

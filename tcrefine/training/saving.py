"""Resume points that a kill cannot leave half written."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO

from tcrefine._files import atomic


class _WholeFiles(TorchCheckpointIO):
    """Lightning's own writes to the temporary folder, and then may copy across file systems."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        with atomic(Path(path), overwrite=True) as partial:
            torch.save(checkpoint, partial)


def listed(given: Any) -> list[Any]:
    """The Trainer takes one callback or plugin, several, or None."""
    return [*given] if isinstance(given, list | tuple) else [] if given is None else [given]


def with_whole_files(plugins: Any) -> list[Any]:
    plugins = listed(plugins)
    return (
        plugins if any(isinstance(p, CheckpointIO) for p in plugins) else [*plugins, _WholeFiles()]
    )

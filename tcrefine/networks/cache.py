"""A cache of features: in memory up to a budget, and beyond it on disk."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from tcrefine._files import atomic
from tcrefine.checkpoint import halved

MEMORY_BUDGET = 2**30  # bytes
_SPARE_DISK = 2**31  # bytes that are left free


class FeatureCache:
    """Lists of tensors by key, in float16. What fits nowhere is worked out each time it is needed.

    Files in `folder` outlast the process, so a resumed run finds them.
    """

    def __init__(self, folder: Path, budget: int | None = None) -> None:
        self.folder, self.budget = folder, MEMORY_BUDGET if budget is None else budget
        self.room = self.budget
        self._held: dict[str, list[Tensor]] = {}

    def get(self, key: str, compute: Callable[[], Sequence[Tensor]]) -> list[Tensor]:
        if key in self._held:
            return self._held[key]
        path = self.folder / f"{key}.kept"
        with suppress(OSError, SafetensorError):
            return [tensor for _, tensor in sorted(load(path.read_bytes()).items())]
        tensors = [halved(tensor) for tensor in compute()]
        if (size := sum(tensor.nbytes for tensor in tensors)) <= self.room:
            self._held[key], self.room = tensors, self.room - size
            return tensors
        self.room = 0
        if self.has_room():
            with suppress(OSError), atomic(path, overwrite=True) as partial:
                partial.write_bytes(save({f"{n:04}": tensor for n, tensor in enumerate(tensors)}))
        return tensors

    def __contains__(self, key: str) -> bool:
        return key in self._held or (self.folder / f"{key}.kept").exists()

    def has_room(self) -> bool:
        """Whether more can be kept, in either place."""
        existing = next(p for p in (self.folder, *self.folder.resolve().parents) if p.exists())
        return self.room > 0 or shutil.disk_usage(existing).free > _SPARE_DISK

    def clear(self) -> None:
        self._held, self.room = {}, self.budget
        for path in self.folder.glob("*.kept"):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def __deepcopy__(self, _: object) -> "FeatureCache":
        return self

"""Lightning training, and tuning. Nothing else in tcrefine imports Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tcrefine.training.cli import TrainingCLI
    from tcrefine.training.data import SegmentationData
    from tcrefine.training.module import SegmenterModule

__all__ = ["SegmentationData", "SegmenterModule", "TrainingCLI"]
# Names load on first use, so that tuning needs no Lightning.
_HOMES = {"SegmentationData": "data", "SegmenterModule": "module", "TrainingCLI": "cli"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

"""Lightning training. Nothing else in tcrefine imports Lightning."""

from tcrefine.training.cli import TrainingCLI
from tcrefine.training.data import SegmentationData
from tcrefine.training.module import SegmenterModule

__all__ = ["SegmentationData", "SegmenterModule", "TrainingCLI"]

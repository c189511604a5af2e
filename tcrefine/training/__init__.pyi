from .cli import TrainingCLI
from .data import SegmentationData
from .module import SegmenterModule

__all__ = ["SegmentationData", "SegmenterModule", "TrainingCLI"]

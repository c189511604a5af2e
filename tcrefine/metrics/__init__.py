"""Every score, once: for `evaluate`, `train` and `ablate` alike."""

from tcrefine.metrics.instances import InstanceScores, instance_scores
from tcrefine.metrics.paired import (
    Difference,
    difference,
    gain,
    grid_of,
    losing_share,
    mean_and_error,
)
from tcrefine.metrics.pixels import (
    IGNORE,
    Scores,
    Truth,
    binary_scores,
    class_dice,
    class_scores,
    dice,
    label_scores,
    score_rows,
)
from tcrefine.metrics.shapes import ShapeScores, case_scores, shape_scores, volume_scores

__all__ = [
    "IGNORE",
    "Difference",
    "InstanceScores",
    "Scores",
    "ShapeScores",
    "Truth",
    "binary_scores",
    "case_scores",
    "class_dice",
    "class_scores",
    "dice",
    "difference",
    "gain",
    "grid_of",
    "instance_scores",
    "label_scores",
    "losing_share",
    "mean_and_error",
    "score_rows",
    "shape_scores",
    "volume_scores",
]

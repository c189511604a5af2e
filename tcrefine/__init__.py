"""Trainable refinement of segmentation masks into closed, tangent-constrained geodesics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tcrefine.arrays.following import follow
    from tcrefine.arrays.predicting import Prediction
    from tcrefine.arrays.refining import Result, refine
    from tcrefine.arrays.tracing import trace
    from tcrefine.geometry.contours import Contour
    from tcrefine.layer.options import Options
    from tcrefine.layer.outputs import RefinerOutput, SegmenterOutput
    from tcrefine.layer.refiner import TCGeodesicRefiner
    from tcrefine.layer.segmenter import TCSegmenter
    from tcrefine.losses.geodesic import GeodesicLoss
    from tcrefine.study.ablation import ablate
    from tcrefine.training.retuning import tune

__version__ = "0.1.0"
__all__ = [
    "Contour",
    "GeodesicLoss",
    "Options",
    "Prediction",
    "RefinerOutput",
    "Result",
    "SegmenterOutput",
    "TCGeodesicRefiner",
    "TCSegmenter",
    "ablate",
    "follow",
    "refine",
    "trace",
    "tune",
]

# Names load on first use, so that the solver and `tcrefine --help` need no torch.
_HOMES = {
    "Contour": "geometry.contours",
    "GeodesicLoss": "losses.geodesic",
    "Options": "layer.options",
    "Prediction": "arrays.predicting",
    "RefinerOutput": "layer.outputs",
    "Result": "arrays.refining",
    "SegmenterOutput": "layer.outputs",
    "TCGeodesicRefiner": "layer.refiner",
    "TCSegmenter": "layer.segmenter",
    "ablate": "study.ablation",
    "follow": "arrays.following",
    "refine": "arrays.refining",
    "trace": "arrays.tracing",
    "tune": "training.retuning",
}


def __getattr__(name: str) -> Any:
    if name in ("functional", "solver"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

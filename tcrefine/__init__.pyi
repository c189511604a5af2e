from . import functional, solver
from .ablation.ablation import ablate
from .geometry.contours import Contour
from .inference.following import follow
from .inference.predicting import Prediction
from .inference.tracing import trace
from .losses.geodesic import GeodesicLoss
from .refiner.module import TCGeodesicRefiner
from .refiner.options import Options
from .refiner.outputs import RefinerOutput
from .refining.masks import Result, refine
from .segmenter import SegmenterOutput, TCSegmenter
from .training.retuning import tune

__version__: str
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
    "functional",
    "refine",
    "solver",
    "trace",
    "tune",
]

from . import functional, solver
from .ablation.ablation import ablate
from .following import follow
from .geometry.contours import Contour
from .inference.results import Prediction, Result
from .losses.geodesic import GeodesicLoss
from .refiner.module import TCGeodesicRefiner
from .refiner.options import Options
from .refiner.outputs import RefinerOutput
from .refining.masks import refine
from .segmenter import SegmenterOutput, TCSegmenter
from .tracing import trace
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

"""Trainable refinement of segmentation masks into closed, tangent-constrained geodesics."""

import lazy_loader

__version__ = "0.1.0"
# The names in __init__.pyi load on first use, so that the solver and `--help` need no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

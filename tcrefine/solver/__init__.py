"""Curvature-penalised fast marching. It needs NumPy, Numba and agd, and knows no images."""

from tcrefine.solver.path import MinimalPath, minimal_path

__all__ = ["MinimalPath", "minimal_path"]

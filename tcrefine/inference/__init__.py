"""NumPy entry points, over the same pipeline as the modules."""

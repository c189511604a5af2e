"""`refine`: any mask, redrawn on its image."""

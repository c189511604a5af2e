"""Synthetic training for the colour head: generated shapes, and imperfect masks."""

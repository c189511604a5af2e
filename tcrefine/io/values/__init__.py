"""Plain arrays of intensities and labels. This layer knows no torch and no file."""

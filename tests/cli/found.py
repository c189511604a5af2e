"""Findings from a drawn mask, with no model."""

import numpy as np

from tcrefine.geometry.contours import Contour, level_lines, signed_area
from tcrefine.io.findings import Findings


def drawn(mask, **meaning):
    contours = [
        Contour(ring, int(label), signed_area(ring) < 0, 1.0, "ok", 0.75)
        for label in np.unique(mask[mask > 0])
        for ring in level_lines((mask == label) - 0.5)
    ]
    return Findings(mask, contours, **meaning)

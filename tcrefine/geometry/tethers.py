"""Walls that keep a curve from going round the wrong side of ground that lies beyond its band.

Where a mouth or a neck is narrower than the band, the band closes round an *island*: the middle of
a bay, or of a lobe. A curve could cross there and hand the whole island to the other side, and a
cut that ends on an island does not part the band. A tether joins a bay to the outside, or a lobe to
the skeleton, along the middle of the passage.
"""

import numpy as np
import scipy
import skimage

from tcrefine._types import Bools
from tcrefine.geometry.band import Band, fences
from tcrefine.geometry.grids import framed
from tcrefine.geometry.skeleton import as_wall, keeping_to_the_middle

_FRAME = 2  # pixels


def _tethers(
    side: Bools, free: Bools, anchors: Bools, ends: list[list[int]], diagonal: bool
) -> Bools:
    """The cheapest ways over the `free` pixels of one side, from each end to any anchor."""
    found = np.zeros_like(side)
    if ends:
        travel_cost = np.where(side & free, keeping_to_the_middle(side), -1)
        routes = skimage.graph.MCP_Geometric(travel_cost, fully_connected=diagonal)
        totals, _ = routes.find_costs(np.argwhere(anchors & side), ends)
        for y, x in ends:
            if np.isfinite(totals[y, x]):
                found[tuple(np.transpose(routes.traceback((y, x))))] = True
    return as_wall(found, side)


def tethered(band: Band) -> Band | None:
    """The band with each of its islands tied to its own side, or None if it has none."""
    region, wall, near = (
        framed(cells, *[_FRAME] * 4) for cells in (band.piece.region, band.wall, band.near)
    )
    labels, count = scipy.ndimage.label(~near, np.ones((3, 3)))  # label 1 is the outside
    corners = np.stack([labels[:-1, :-1], labels[:-1, 1:], labels[1:, :-1], labels[1:, 1:]])
    island, shore = corners.max(0), corners.min(0) == 0
    tied = np.zeros(count + 1, bool)
    tied[island[wall]] = True
    tied[:2] = False, True
    loose = np.argwhere((island > 0) & ~tied[island] & shore)
    if not len(loose):
        return None
    ends = loose[np.unique(island[tuple(loose.T)], return_index=True)[1]]
    lobes, anchors, free = region[tuple(ends.T)], tied[island] & shore, shore | ~tied[island]
    is_hole = band.piece.is_hole
    inner = wall | _tethers(region, free, anchors | wall & free, ends[lobes].tolist(), not is_hole)
    outer = _tethers(~region, free & ~inner, anchors, ends[~lobes].tolist(), is_hole)
    nodes = band.domain.nodes + _FRAME
    walls = fences(inner, nodes) | fences(outer, nodes)
    inner = np.ascontiguousarray(inner[_FRAME:-_FRAME, _FRAME:-_FRAME])
    return band._replace(wall=inner, domain=band.domain._replace(walls=walls))

"""Contours as polygons: nested, simplified, and with their holes joined in."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from tcrefine._types import Floats
from tcrefine.geometry.contours import Contour

_FINEST = 0.01  # pixels; a smaller tolerance removes nothing worth removing


def nested(contours: Sequence[Contour]) -> list[list[Contour]]:
    """Each outer contour followed by its holes, by label and then largest first."""
    objects = sorted(
        ([c] for c in contours if not c.is_hole), key=lambda o: (o[0].label, -o[0].area)
    )
    holes = [contour for contour in contours if contour.is_hole]
    if holes:
        shells = [shapely.Polygon(rings[0].points) for rings in objects]
        tree = shapely.STRtree(shapely.points([hole.points[0] for hole in holes]))
        around, inside = tree.query(shells, predicate="contains").tolist()
        # The innermost shell is the smallest, which comes last.
        owners = {
            hole: shell
            for shell, hole in sorted(zip(around, inside, strict=True))
            if objects[shell][0].label == holes[hole].label
        }
        for hole, shell in sorted(owners.items()):
            objects[shell].append(holes[hole])
    return objects


def simplified(rings: list[Floats], tolerance: float) -> list[Floats]:
    """A shell and its holes with fewer of their points, within `tolerance` and still valid."""
    polygon, asked = shapely.Polygon(rings[0], rings[1:]), tolerance
    while tolerance >= _FINEST:
        simple = polygon.simplify(tolerance, preserve_topology=True)
        pairs = list(zip(shapely.get_rings(simple), shapely.get_rings(polygon), strict=True))
        # GEOS can leave a hole outside its shell, turn a ring over, or cut its start too short.
        if simple.is_valid and all(
            new.is_ccw == old.is_ccw and shapely.hausdorff_distance(new, old) <= asked
            for new, old in pairs
        ):
            return [shapely.get_coordinates(new) for new, _ in pairs]
        tolerance *= 0.7
    return rings


def joined(rings: list[Floats]) -> Floats:
    """One ring, which goes out to each hole and comes back along the same line."""
    if len(rings) == 1:
        return rings[0]
    # Each hole hangs from a ring that reaches further left, so no group of holes is cut off.
    shell = rings[0]
    holes = [np.roll(ring[:-1], -int(ring[:-1, 0].argmin()), axis=0) for ring in rings[1:]]
    loops = [shell[:-1], *sorted(holes, key=lambda hole: hole[0, 0])]
    points, starts = np.concatenate(loops), np.cumsum([0, *map(len, loops)]).tolist()
    tree, hanging = KDTree(points), defaultdict[int, list[int]](list)
    for number, start in enumerate(starts[1:-1], 1):
        count, earlier = 8, np.zeros(0, int)
        while not len(earlier):
            nearest = tree.query(points[start], min(count := 4 * count, len(points)))[1]
            earlier = nearest[nearest < start]
        hanging[int(earlier[0])].append(number)

    order, waiting = [], [(0, False), *((n, True) for n in reversed(range(starts[1])))]
    while waiting:
        point, first_visit = waiting.pop()
        order.append(point)
        for hole in hanging.get(point, ()) if first_visit else ():
            waiting += [(point, False), (starts[hole], False)]
            waiting += [(n, True) for n in reversed(range(starts[hole], starts[hole + 1]))]
    return np.asarray(points[order])

"""From a user's strokes and dots to one skeleton."""

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from skimage.draw import line

from tcrefine._types import Bools
from tcrefine.geometry.pieces import largest_piece
from tcrefine.geometry.skeleton import skeleton_of

_MOST_STROKES = 200


def joined_skeleton(scribble: Bools) -> Bools:
    """Thin each stroke, and join the strokes by a spanning tree of their nearest points."""
    skeleton = skeleton_of(scribble, 0)
    labels, count = ndimage.label(skeleton, np.ones((3, 3)))
    if count > _MOST_STROKES:
        raise ValueError(
            f"The scribble has {count} parts. Draw a stroke or a few dots, on a blank image."
        )
    points = np.argwhere(skeleton)
    strokes = [points[labels[skeleton] == n + 1] for n in range(count)]
    gaps, ends = np.zeros((count, count)), {}
    for a, tree in enumerate(map(KDTree, strokes)):
        for b in range(a):
            distance, nearest = tree.query(strokes[b])
            i = distance.argmin()
            gaps[b, a], ends[b, a] = distance[i], (*strokes[a][nearest[i]], *strokes[b][i])
    for a, b in zip(*minimum_spanning_tree(gaps).nonzero(), strict=True):
        skeleton[line(*ends[min(a, b), max(a, b)])] = True
    return skeleton


def around_skeleton(mask: Bools, skeleton: Bools) -> Bools:
    """The one piece of `mask` that holds the skeleton, filled in, and grown where it does not."""
    labels, _ = ndimage.label(mask | ndimage.binary_dilation(skeleton, np.ones((3, 3))))
    return largest_piece(labels == labels[skeleton][0])

"""Which images to label: the typical ones of clusters that no label covers yet."""

from collections.abc import Sequence

import numpy as np
import torch
from sklearn.cluster import KMeans

from tcrefine._types import Floats
from tcrefine.inference.pixels import as_batch
from tcrefine.io.records import Record
from tcrefine.networks.config import IMAGENET
from tcrefine.networks.frozen import Frozen
from tcrefine.networks.hub import FROZEN_SIZE
from tcrefine.refiner.imaging.filters import three_channels
from tcrefine.refiner.imaging.resize import resize

_SLICES = 3  # of a volume


@torch.no_grad()
def embedding(encoder: Frozen, record: Record) -> Floats:
    """Of a picture, or the mean over a few slices of a volume."""
    pixels = record.across(None).pixels
    if pixels.ndim == 3:
        views = [pixels]
    else:
        views = [pixels[:, :, n * pixels.shape[2] // (_SLICES + 1)] for n in range(1, _SLICES + 1)]
    colours = torch.cat([resize(three_channels(as_batch(v)), (FROZEN_SIZE,) * 2) for v in views])
    mean, std = torch.tensor(IMAGENET)[..., None, None]
    colours = ((colours - mean) / std).to(next(encoder.parameters()).device)
    return encoder.summary(colours).mean(0).cpu().numpy()


def typical(pool: Sequence[Floats], labelled: Sequence[Floats], count: int) -> dict[int, int]:
    """The numbers of `count` embeddings in the `pool`, each with the size of its cluster.

    All are cut into one cluster for each label that there will be. The largest clusters that hold
    no label then give the member nearest their centre.
    """
    points = np.array([*pool, *labelled], np.float64)
    points -= points.mean(0)
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(1e-12)
    clusters = KMeans(count + len(labelled), n_init=10, random_state=0).fit(points)
    own, covered = np.split(clusters.labels_, [len(pool)])
    gaps, sizes = clusters.transform(points[: len(pool)]), np.bincount(own)
    free = sorted({*own.tolist()} - {*covered.tolist()}, key=lambda n: -sizes[n])[:count]
    return {int(np.where(own == n, gaps[:, n], np.inf).argmin()): int(sizes[n]) for n in free}

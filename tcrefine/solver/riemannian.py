"""Riemannian distance in the plane: fast marching for ⟨∇D, M ∇D⟩ = 1."""

import numpy as np
import scipy

from tcrefine._compile import kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.solver.heap import ROOT, new_heap, offer, pop
from tcrefine.solver.march import add_neighbour


@kernel
def _march(weights: Floats, start: Ints, terms: Ints, seeds: Ints, times: Floats) -> Floats:
    """Solve Σ wᵢ max(0, D(x) - D(x - eᵢ), D(x) - D(x + eᵢ))² = 1.

    Term 3x + i belongs to pixel x, and `terms[start[y]:start[y + 1]]` are those that look at y.
    Of a term's two pixels the first accepted is the nearer, so each term is added once.
    """
    count = len(start) - 1
    distance, sums = np.full(count, np.inf), np.zeros((count, 3))
    sums[:, 2] = 1.0
    heap, end = new_heap(count), ROOT
    for i in range(len(seeds)):
        end = offer(heap, end, seeds[i], times[i])
    while end > ROOT:
        time, pixel = heap.keys[ROOT], heap.items[ROOT]
        end = pop(heap, end)
        distance[pixel] = time
        for i in range(start[pixel], start[pixel + 1]):
            term, other = terms[i], np.uint32(terms[i] // 3)
            if weights[term] > 0 and np.isinf(distance[other]):
                root = add_neighbour(sums, np.uintp(other), weights[term], time)
                end, weights[term] = offer(heap, end, other, root), 0.0
    return distance


def _near(seeds: Bools, tensor: Floats) -> tuple[Ints, Floats]:
    """Straight-line distances close to the seeds, where the scheme makes most of its error."""
    gap, nearest = scipy.ndimage.distance_transform_edt(~seeds, return_indices=True)
    y, x = np.nonzero(gap <= 2.5)
    seed_y, seed_x = nearest[:, y, x]
    step = np.stack([x - seed_x, y - seed_y], axis=1)
    metrics = np.linalg.inv(np.stack([tensor[y, x], tensor[seed_y, seed_x]]))
    lengths = np.sqrt(np.einsum("ni,enij,nj->en", step, metrics, step).max(0))
    return (y * seeds.shape[1] + x).astype(np.uint32), lengths


def riemannian_distance(seeds: Bools, tensor: Floats) -> Floats:
    """The distance (H, W) from `seeds`, under tensors M (H, W, 2, 2) whose axes are (x, y)."""
    from agd import Selling

    height, width = seeds.shape
    weights, offsets = Selling.Decomposition(np.moveaxis(tensor.reshape(-1, 2, 2), 0, -1))
    dx, dy = np.rint(offsets).astype(np.int64).transpose(0, 2, 1)
    rows, columns = np.divmod(np.arange(seeds.size)[:, None], width)
    x, y = np.stack([columns - dx, columns + dx]), np.stack([rows - dy, rows + dy])
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    looked_at = (y * width + x)[inside]
    terms = np.broadcast_to(np.arange(3 * seeds.size).reshape(-1, 3), x.shape)[inside]
    start = np.concatenate([[0], np.bincount(looked_at, minlength=seeds.size).cumsum()])
    distance = _march(
        weights.T.flatten(), start, terms[np.argsort(looked_at)], *_near(seeds, tensor)
    )
    return distance.reshape(height, width)

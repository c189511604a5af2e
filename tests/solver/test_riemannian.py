import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from tcrefine.solver.heap import ROOT, new_heap, offer, pop
from tcrefine.solver.riemannian import riemannian_distance


@given(st.floats(0, np.pi), st.floats(1, 3))
def test_distance_under_a_constant_tensor_is_within_7_percent(angle, stretch):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tensor = turn @ np.diag([stretch**2, 1]) @ turn.T
    points = np.indices((101, 101))[::-1].transpose(1, 2, 0) - 50
    exact = np.sqrt(np.einsum("yxi,ij,yxj->yx", points, np.linalg.inv(tensor), points))
    found = riemannian_distance(exact == 0, np.broadcast_to(tensor, (101, 101, 2, 2)))
    far = np.linalg.norm(points, axis=2) >= 20
    assert np.abs(found[far] / exact[far] - 1).max() < 0.07


@njit
def drain(items, keys):
    heap, end, popped = new_heap(50), ROOT, []
    for i in range(len(items)):
        end = offer(heap, end, items[i], keys[i])
    while end > ROOT:
        popped.append((heap.keys[ROOT], heap.items[ROOT]))
        end = pop(heap, end)
    return popped


@given(st.lists(st.tuples(st.integers(0, 49), st.floats(0, 9)), min_size=1, max_size=200))
def test_the_heap_pops_each_item_once_by_its_lowest_key(offers):
    items, keys = zip(*offers, strict=True)
    popped = drain(np.array(items, np.uint32), np.array(keys))
    lowest = {item: min(k for i, k in offers if i == item) for item in items}
    assert sorted(popped) == sorted((key, item) for item, key in lowest.items())
    assert [key for key, _ in popped] == sorted(lowest.values())

"""A pool that runs independent items side by side, as wide as `torch.get_num_threads()`.

Each item runs on one thread from end to end, so its result cannot depend on the pool's width or
on the other items.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@lru_cache(maxsize=4)
def _pool(width: int, process: int) -> ThreadPoolExecutor:
    """`process` keys the cache: a forked child has none of its parent's threads."""
    pool, ready = ThreadPoolExecutor(width, "tcrefine"), threading.Barrier(width)

    def narrow(_: int) -> None:
        torch.get_num_threads()  # torch sets a new thread up lazily, which would undo the next line
        torch.set_num_threads(1)
        ready.wait()

    list(pool.map(narrow, range(width)))
    torch.set_num_threads(width)  # the workers also changed the default for later threads
    return pool


def each(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """`[work(item) for item in items]`, under the caller's context, gradient and autocast modes."""
    width = torch.get_num_threads()
    if width == 1:
        return [work(item) for item in items]
    context = copy_context()
    gradients, inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    autocast = torch.get_autocast_dtype("cpu"), torch.is_autocast_enabled("cpu")

    def run(item: _Item) -> _Result:
        with (
            torch.inference_mode(inference),
            torch.set_grad_enabled(gradients),
            torch.autocast("cpu", *autocast),
        ):
            return context.copy().run(work, item)

    return list(_pool(width, os.getpid()).map(run, items))


def each_on(
    device: torch.device, work: Callable[[_Item], _Result], items: Iterable[_Item]
) -> list[_Result]:
    """Like `each` for tensor work, which on an accelerator stays on the caller's stream."""
    return each(work, items) if device.type == "cpu" else [work(item) for item in items]

"""The one place that says how kernels are compiled."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_NOTICE = "tcrefine is compiling its kernels, which can take a minute. Later runs reuse them."


class _Announcer(event.Listener):
    """Says why the first call is slow. Numba sends no event for what it loads from its cache."""

    said = False

    def on_start(self, compiling: Any) -> None:
        home = compiling.data["dispatcher"].py_func.__module__ or ""
        if home.startswith("tcrefine.") and not self.said and sys.stderr:
            self.said = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: _Function) -> _Function:
    """Compile with Numba, cached on disk and free of the GIL."""
    try:
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Compile a step of a kernel into its callers. It must not allocate or return arrays."""
    # Without reference counting, passing arrays to a step costs no atomic operations.
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    return cast(_Function, numba.njit(**options)(function))

"""The CPU time and the memory that a call takes. It needs Linux and glibc."""

import ctypes
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

_Result = TypeVar("_Result")


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # at the peak, above what the process held before


def _kilobytes(field: str) -> int:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measured(call: Callable[[], _Result]) -> tuple[_Result, Usage]:
    ctypes.CDLL(None).malloc_trim(0)  # else a small call reuses freed pages, and seems to take none
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = _kilobytes("VmRSS"), time.process_time()
    result = call()
    return result, Usage(time.process_time() - start, 1024e-9 * (_kilobytes("VmHWM") - before))

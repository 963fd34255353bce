"""Time one call, and find its peak memory."""

import ctypes
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks import device

_BUDGET_SECONDS, _MAX_REPEATS = 0.6, 40


class Cost(NamedTuple):
    run: float  # The best of the repeats, in seconds.
    compile: float  # What the first call took beyond that: tracing and compiling.
    megabytes: float


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def cost(call: Callable[[], Any], first: float) -> Cost:
    """`call` has been made once, and took `first` seconds."""
    before = _reset_peak()
    times = [timed(call)[1]]
    grown = _peak() - before
    while sum(times) < _BUDGET_SECONDS and len(times) < _MAX_REPEATS:
        times.append(timed(call)[1])
    return Cost(min(times), max(first - min(times), 0), grown / 1e6)


def _peak() -> float:
    """The process's peak resident bytes. NaN off Linux, and on an accelerator."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
    return 1024 * float(found[1]) if found and device.chosen().platform == "cpu" else float("nan")


def _reset_peak() -> float:
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return float("nan")
    return _peak()

"""Timing contenders side by side, at equal accuracy."""

import ctypes
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Call = Callable[[], Any]
Iterative = Callable[[int], Any]
"""A peer at one setting of its parameters: a function of the number of iterations."""

_PATIENCE = 8.0  # seconds for one call of a peer


def timed(call: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def seconds(call: Call) -> float:
    return timed(call)[1]


def race(calls: Mapping[str, Call], rounds: int = 3) -> dict[str, float]:
    """Each call's least time. They take turns, so that a slow spell of the machine hits all."""
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            spent = 0.0
            while spent < 0.3:
                spent += (taken := seconds(call))
                best[name] = min(best[name], taken)
    return best


def tuned(settings: Iterable[Iterative], accurate: Callable[[Any], bool]) -> Call | None:
    """The quickest of a peer's settings, told the fewest iterations that are accurate enough."""
    best, limit = None, _PATIENCE
    for solve in settings:
        too_few, enough, taken = 0, 4, 0.0
        while taken < limit:
            began = time.perf_counter()
            result = solve(enough)
            taken = time.perf_counter() - began
            if accurate(result):
                break
            too_few, enough = enough, 2 * enough
        else:
            continue
        each = taken / enough
        while enough - too_few > max(1, enough // 12):
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if accurate(solve(middle)) else (middle, enough)
        if each * enough < limit:
            best, limit = partial(solve, enough), each * enough
    return best


def peak_bytes(call: Call) -> float:
    """How far one call raises the process's resident memory. Linux only; NaN elsewhere."""
    status = Path("/proc/self/status")
    if not status.exists():
        return math.nan

    def read(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s+(\d+)", status.read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = read("VmRSS")
    call()
    return read("VmHWM") - before

"""How kernels are compiled, and how they are spread over threads.

numba's own thread pools are not used: one aborts after a fork, the other under Python threads.
Kernels release the GIL and run on the OpenMP team that torch already has. A second pool would
gain nothing, because torch's workers spin on the cores for a while after each operation.
"""

import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar, cast

import numba
import numpy as np
import torch
from numba.core import event
from numba.core.runtime import rtsys
from torch import Tensor

F = TypeVar("F", bound=Callable[..., object])

_LEAST_WORK = 100_000  # elements a thread: below this, waking it costs more than it saves
_HUGE = 4 << 20  # bytes: where NumPy starts to ask for huge pages, which spare most page faults
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}  # infinities and NaN keep their meaning
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_njit: Callable[..., Callable[[object], object]] = numba.njit  # its stubs lack the private options
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

# glibc hands large blocks back to the system, to be faulted in again at the next step, until it has
# seen a larger one freed. This one is never touched, and makes transforms up to twice as quick.
np.empty(30 << 20, np.uint8)


def kernel(function: F, **options: object) -> F:
    """Compile on first use, and cache on disk wherever a folder can be written."""
    options |= _OPTIONS
    try:
        compiled = _njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return cast(F, _njit(**options)(function))
    _load_without_compiler(getattr(compiled, "_cache", None))
    return cast(F, compiled)


def _load_without_compiler(store: object) -> None:
    """Before it reads its cache, numba imports all that it can compile, and SciPy's LAPACK.

    That takes longer than most solves, and compiled code needs only the allocator. The names are
    private, so where one has gone, numba keeps its own way.
    """
    load = getattr(store, "_load_overload", None)
    guard = getattr(store, "_guard_against_spurious_io_errors", None)
    if load is None or guard is None:
        return

    def load_overload(signature: object, context: object) -> object:
        rtsys.initialize(context)
        with guard():
            return load(signature, context)

    vars(store)["load_overload"] = load_overload


def inner_kernel(function: F) -> F:
    """A kernel that allocates nothing, so that its array views need no reference counts."""
    return kernel(function, _nrt=False)


def inlined(function: F) -> F:
    """The body of a loop: a call left in place would stop the loop from being vectorised."""
    return routine(function, forceinline=True)


def routine(function: F, **options: bool) -> F:
    """An inner kernel that only other kernels call, and that is cached as part of them."""
    return cast(F, _njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS, **options)(function))


class _Notice(event.Listener):
    """Says on a terminal why the first call is slow."""

    is_said = False

    def on_start(self, compilation: event.Event) -> None:
        is_ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if is_ours and not self.is_said and sys.stderr is not None and sys.stderr.isatty():
            self.is_said = True
            print("torchtv: compiling CPU kernels, which are kept for next time", file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def array(tensor: Tensor) -> np.ndarray:
    """A C-ordered NumPy view of a CPU tensor, or a copy if it has another layout."""
    return tensor.detach().contiguous().numpy()


def empty_like(tensor: Tensor) -> Tensor:
    """A contiguous tensor. A large one on the CPU comes from NumPy, which asks for huge pages."""
    if tensor.nbytes < _HUGE or not tensor.is_cpu:
        return torch.empty_like(tensor, memory_format=torch.contiguous_format)
    memory = np.empty(tensor.nbytes + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][: tensor.nbytes]
    dtype = str(tensor.dtype).removeprefix("torch.")
    return torch.from_numpy(aligned.view(dtype).reshape(tensor.shape))


def own_copy(tensor: Tensor) -> Tensor:
    """A contiguous copy, for a kernel to overwrite."""
    return empty_like(tensor).copy_(tensor.detach())


def thread_count(work: int) -> int:
    """How many threads `work` array elements deserve."""
    return max(1, min(torch.get_num_threads(), work // _LEAST_WORK))


def ranges(length: int, parts: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into at most `parts` nearly equal, non-empty ranges."""
    parts = max(1, min(parts, length))
    return [(length * part // parts, length * (part + 1) // parts) for part in range(parts)]


def in_parallel(function: Callable[..., object], calls: Iterable[tuple[object, ...]]) -> None:
    """Run `function(*call)` for each call at once. Make no more calls than `thread_count` says."""
    pending = deque(calls)
    errors: list[BaseException] = []
    caller = threading.get_ident()

    def work(_: object = None) -> None:
        # The caller takes the front, as in torch's loops, so data stays in its core's cache.
        take = pending.popleft if threading.get_ident() == caller else pending.pop
        while not errors:
            try:
                call = take()
            except IndexError:
                return
            try:
                function(*call)
            except BaseException as error:  # it cannot cross the C frames
                errors.append(error)

    if len(pending) > 1 and (start_team := _openmp()):
        # Always torch's own team size: OpenMP rebuilds its pool when the size changes.
        start_team(_Body(work), None, torch.get_num_threads(), 0)
    elif len(pending) > 1:
        with ThreadPoolExecutor(len(pending) - 1) as pool:
            for _ in range(len(pending) - 1):
                pool.submit(work)
            work()
    work()
    if errors:
        raise errors[0]


def over_range(function: Callable[..., object], length: int, work: int, *arguments: object) -> None:
    """Run `function(start, stop, *arguments)` on parts of `range(length)`, one a thread."""
    in_parallel(function, [(*part, *arguments) for part in ranges(length, thread_count(work))])


@cache
def _openmp() -> Callable[..., None] | None:
    """The entry point of the OpenMP runtime that torch is linked to, if it has one."""
    try:
        start_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team

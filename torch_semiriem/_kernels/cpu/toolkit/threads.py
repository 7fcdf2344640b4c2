"""Sharing work that releases the GIL among torch's threads.

numba's own thread pools are slow to compile for, and either unsafe after a fork or unsafe when two
Python threads use them.
"""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_semiriem._kernels import access

# Any other process that reads this was forked.
_PROCESS = os.getpid()
# The pool starts a thread only when it has no idle one, so this bound costs nothing.
_MOST_THREADS = 1024
_Task = ctypes.CFUNCTYPE(None)

Work = Callable[[], object]


def in_spans(work: Callable[[int, int], object], count: int, least: int = 1) -> None:
    """Call `work(start, stop)` for each thread's span of `range(count)`, of `least` or more."""
    spans = min(torch.get_num_threads(), count // least)
    if spans <= 1:
        work(0, count)
    else:
        _each(lambda span: work(count * span // spans, count * (span + 1) // spans), spans)


def concatenated(piece: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """The rows of `piece(0)` to `piece(count - 1)`, which NumPy or SciPy computes, in order."""
    return np.concatenate(_each(piece, count))


def _each(piece: Callable[[int], Any], count: int) -> list[Any]:
    """Each piece, from whichever thread is free. Once all stop, raise an error or Ctrl-C of any."""
    helpers = min(torch.get_num_threads(), count) - 1
    if helpers <= 0 or access.is_loading():
        return [piece(number) for number in range(count)]
    # The GIL hands each item of a list's iterator to just one thread.
    numbers, found = iter(list(range(count))), [None] * count
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for number in numbers:
                found[number] = piece(number)
        except BaseException as error:
            errors.append(error)

    # A forked child has lost OpenMP's threads, and would wait for them for ever.
    openmp = _find_openmp() if os.getpid() == _PROCESS else None
    (openmp.share if openmp else _share_with_pool)(work, helpers)
    if errors:
        raise errors[0]
    return found


class _OpenMP:
    """torch's own threads, where their library has GCC's interface.

    After each of torch's operations they spin for a while, and keep any other thread off the cores.
    A smaller team would end some of them, so all come, and a few find work.
    """

    def __init__(self) -> None:
        # As for torch, a preloaded library comes before the one that it links to.
        linked = str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")
        path: Any = None if hasattr(ctypes.CDLL(None), "GOMP_parallel") else linked
        # Calls through `PyDLL` keep the GIL.
        keeping, yielding = ctypes.PyDLL(path), ctypes.CDLL(path)
        self._begin, self._submit = keeping.GOMP_parallel_start, keeping.GOMP_task
        self._end, self._nothing = yielding.GOMP_parallel_end, keeping.omp_get_thread_num

    def share(self, work: Work, helpers: int) -> None:
        task, size, alignment = _Task(work), ctypes.c_long(0), ctypes.c_long(1)
        try:
            self._begin(self._nothing, None, 0)
            for _ in range(helpers):
                self._submit(task, None, None, size, alignment, True, 0, None, 0, None)
            work()
        finally:
            self._end()


@functools.cache
def _find_openmp() -> _OpenMP | None:
    if sys.platform == "linux" and torch.backends.openmp.is_available():
        with contextlib.suppress(OSError, AttributeError):
            return _OpenMP()
    return None


def _share_with_pool(work: Work, helpers: int) -> None:
    futures = []
    try:
        # While the interpreter shuts down, or if no thread can start, this one does it all.
        with contextlib.suppress(RuntimeError):
            for _ in range(helpers):
                futures.append(_pool(os.getpid()).submit(work))
        work()
    finally:
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="torch_semiriem")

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

# The pool starts a thread only when it has no idle one, so this bound costs nothing.
_MOST_THREADS = 1024
# Spare entries keep two threads' scratch out of each other's cache lines.
_GAP = 256
_Task = ctypes.CFUNCTYPE(None)

Work = Callable[[], object]


def launch(
    kernel: Callable[..., object], pieces: int, scratch: list[tuple[int, Any]], *arguments: Any
) -> None:
    """Run `kernel(team, *arguments, *tables)` on torch's threads, or on one a piece if fewer.

    `scratch` has a size and a dtype for each table of zeros. A thread works in the row that
    `take_seat(team)` gives it, if there is one, and calls `take(team)` until no piece is left. So
    it takes over from a thread that is kept waiting.
    """
    seats = max(min(torch.get_num_threads(), pieces), 1)
    tables = [np.zeros((seats, size + _GAP), dtype) for size, dtype in scratch]
    openmp = _openmp() if seats > 1 else None
    team = np.array([0, 0, openmp.parallel if openmp else 0], np.int64)
    _share(lambda: kernel(team, *arguments, *tables), 1 if openmp else seats)


def concatenated(piece: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """The rows of `piece(0)` to `piece(count - 1)`, which NumPy or SciPy computes, in order."""
    # The GIL hands each item of a list's iterator to just one thread.
    numbers, found = iter(list(range(count))), {}
    seats = min(torch.get_num_threads(), count)
    _share(lambda: found.update({number: piece(number) for number in numbers}), seats)
    return np.concatenate([found[number] for number in range(count)])


def _share(work: Work, seats: int) -> None:
    """Call `work` on so many threads. When all have ended, raise an error or Ctrl-C of any."""
    if seats <= 1:
        work()
        return
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)

    openmp = _openmp()
    (openmp.share if openmp else _share_with_pool)(guarded, seats - 1)
    if errors:
        raise errors[0]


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
        self.parallel = ctypes.cast(keeping.GOMP_parallel, ctypes.c_void_p).value

    def share(self, work: Work, helpers: int) -> None:
        task, size, alignment = _Task(work), ctypes.c_long(0), ctypes.c_long(1)
        try:
            self._begin(self._nothing, None, 0)
            for _ in range(helpers):
                self._submit(task, None, None, size, alignment, True, 0, None, 0, None)
            work()
        finally:
            self._end()


def _openmp() -> _OpenMP | None:
    # A forked child has lost OpenMP's threads, and would wait for them for ever.
    return _find_openmp() if os.getpid() == access.PROCESS else None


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
